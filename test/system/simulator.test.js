import { expect, test } from 'vitest';
import { ROOT } from '../package/manifest.js';
import { run } from '../package/run.js';

const LONG = { timeout: 600_000 };
const simulator = (program, ...given) => run(ROOT, process.execPath, `test/simulator/${program}`, ...given);

test('the promises hold for 500 seeds from 101', LONG, async () => {
  expect(await simulator('main.js', '--from', '101', '--seeds', '500')).toMatch(/^500 seeds from 101: 0 failed/);
});

test('the histories of atomic calls are clean for 12 seeds from 1', LONG, async () => {
  const output = await simulator('main.js', '--atomic', '--seeds', '12');
  expect(output).toMatch(/^12 seeds from 1: 0 failed .*answered \d{4}/);
});

test('some seed notices when a message may overtake a write, or a waking process does not catch up', LONG, async () => {
  const output = await simulator('break.js', '2000', '^a message|^a process that wakes');
  expect(output.match(/^\w+/gm)).toEqual(['caught', 'caught', 'caught']);
});
