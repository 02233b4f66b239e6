import { expect, test } from 'vitest';
import { entriesBy } from '../../package/entries.js';
import { ROOT } from '../../package/manifest.js';
import { run } from '../../package/run.js';

// `import` and `require` load a copy each.

const evaluate = (script) => run(ROOT, process.execPath, '--input-type=module', '--eval', script);
const PRELUDE = `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`;

test.each([
  ['import', `require('tablemesh')`],
  ['require', `(await import('tablemesh'))`],
])('the stores and services loaded by %s take a node of the other copy', async (way, other) => {
  const printed = await evaluate(`${PRELUDE} ${entriesBy(way)}
    await require('./test/package/every-entry.cjs').useEveryEntry(${other}.createNode, entries);
    console.log(entries.main.createNode === ${other}.createNode ? 'one copy' : 'two copies');`);
  expect(printed).toBe('two copies\n');
});

test('instanceof TablemeshError holds across copies, and for nothing else', async () => {
  const printed = await evaluate(`${PRELUDE}
    const [One, Other] = [(await import('tablemesh')).TablemeshError, require('tablemesh').TablemeshError];
    class Mine extends One {}
    const values = [new One('CLOSED', ''), new Other('CLOSED', ''), new Mine('CLOSED', ''), new Error(), { ...new One('CLOSED', '') }, null, 'text'];
    console.log(JSON.stringify([One, Other, Mine].map((kind) => values.map((value) => Number(value instanceof kind)).join(''))));`);
  expect(JSON.parse(printed)).toEqual(['1110000', '1110000', '0010000']);
});
