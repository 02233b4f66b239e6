import { expect, test } from 'vitest';
import { ROOT } from '../package/manifest.js';
import { run } from '../package/run.js';
import { search } from '../simulator/raft/model.js';

const LONG = { timeout: 600_000 };
const simulator = (program, ...given) => run(ROOT, process.execPath, `test/simulator/${program}`, ...given);

test('the promises hold for 500 seeds from 101', LONG, async () => {
  expect(await simulator('main.js', '--from', '101', '--seeds', '500')).toMatch(/^500 seeds from 101: 0 failed/);
});

test('the histories of atomic calls are clean for 400 seeds from 1', LONG, async () => {
  const output = await simulator('main.js', '--atomic', '--seeds', '400');
  expect(output).toMatch(/^400 seeds from 1: 0 failed .*answered \d{4}/);
});

test('an answer outlasts a power cut of the two voters that had only just entered the group', LONG, async () => {
  expect(await simulator('main.js', '--atomic', '--seed', '5637')).toMatch(/^1 seeds from 5637: 0 failed/);
});

test('some seed notices when a message may overtake a write, or a waking process does not catch up', LONG, async () => {
  const output = await simulator('break.js', '2000', '^a message|^a process that wakes');
  expect(output.match(/^\w+/gm)).toEqual(['caught', 'caught', 'caught']);
});

test.each(['a commit takes a majority', 'a lease runs out', 'a recovery needs the missing to have ended'])(
  'some seed notices when this no longer holds: %s',
  LONG,
  async (rule) => {
    expect(await simulator('break.js', '1000', `^${rule}`)).toMatch(
      /^caught .*\n.*(not linearizable|not exclusive|safety|completeness)/,
    );
  },
);

test(
  'no five events among four nodes lead the rules of recovery to two authorities or a lost answer',
  LONG,
  async () => {
    expect(await simulator('raft/model.js', '5')).toMatch(/^No counterexample in \d{6} states/);
  },
);

test.each(['needsSync', 'knowsFolders', 'countsLearners', 'waitsToAdd'])(
  'the model finds a counterexample without %s',
  LONG,
  (rule) => {
    expect(search(7, rule).counterexample).toMatch(/^(a group|an answer)/);
  },
);
