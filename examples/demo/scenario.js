import { join } from 'node:path';
import { Checks, expectEntries, expectOnline, expectRows, expectSame } from './checks.js';
import { count } from './count.js';

export async function runScenario({ cluster, dataset, folder, say }) {
  const { noun, rows, table } = dataset;
  const startedMs = performance.now();
  const check = new Checks(say);
  const entriesOf = (some) => some.map((row) => [row[table.key], row]);
  const label = (field) => (typeof field === 'number' ? `position ${field}` : field);

  /** What every node should hold, kept in a plain Map beside the cluster. */
  const expected = new Map(entriesOf(rows));

  function newRows(number) {
    const made = Array.from({ length: number }, dataset.newRow);
    for (const [key, row] of entriesOf(made)) expected.set(key, row);
    return made;
  }

  async function start(name, options) {
    const node = await cluster.start(name, options);
    say(`    node ${name} is process ${node.pid}, at ${node.address}`);
    return node;
  }

  const a = await start('a');
  const [b, c] = await Promise.all([start('b', { through: a }), start('c', { through: a })]);
  await check.that("a, b and c all see each other, given only a's address", () => expectOnline([a, b, c]));

  await check.that(`a, b and c share ${count(rows.length, noun)}, equal field for field`, async () => {
    for (const [turn, node] of [a, b, c].entries()) {
      const share = rows.filter((_, index) => index % 3 === turn);
      await node.call('insert', share);
      await node.call('flush');
    }
    await expectRows([a, b, c], expected);
  });

  const [first] = rows;
  await check.that(`a ${noun} written on a is found on b by ${label(table.key)}`, async () => {
    expectSame(await b.call('get', first[table.key]), first, 'It is missing or different.');
  });
  for (const field of table.indexes) {
    const matching = new Map(entriesOf(rows.filter((row) => row[field] === first[field])));
    await check.that(`it is found on c by ${label(field)}, an indexed field`, async () => {
      expectEntries(entriesOf(await c.call('match', field, first[field])), matching, 'matched on c');
    });
  }

  await check.that(`a is killed; b and c see it go, and keep every ${noun}`, async () => {
    await a.kill();
    await expectOnline([b, c]);
    await expectRows([b, c], expected);
  });

  await check.that(`b and c carry on: each adds a ${noun}, c deletes one of those, and both agree`, async () => {
    const [fromB, fromC] = newRows(2);
    await b.call('insert', [fromB]);
    await b.call('flush');
    await c.call('insert', [fromC]);
    await c.call('flush');
    await expectRows([b, c], expected);
    await c.call('delete', fromB[table.key]);
    await c.call('flush');
    expected.delete(fromB[table.key]);
    await expectRows([b, c], expected);
  });

  const own = newRows(Math.min(100, Math.ceil(rows.length / 10)));
  const total = count(expected.size, noun);
  const d = await start('d', { through: b, rows: own });
  await check.that(`d joins with ${count(own.length, noun)} of its own; b, c and d agree on ${total}`, async () => {
    await expectRows([d], expected);
    await expectOnline([b, c, d]);
    await d.call('flush');
    await expectRows([b, c], expected);
  });

  const path = join(folder, `${table.name}.dump`);
  await check.that(`c dumps ${total} to a file, and every node stops`, async () => {
    const dumped = await c.call('dump', path);
    expectSame(dumped.rows, expected.size, `It dumped ${dumped.rows}.`);
    await Promise.all([b, c, d].map((node) => node.close()));
  });

  const e = await start('e');
  await check.that(`e starts alone and empty, and restores the same ${total} from the file`, async () => {
    await expectRows([e], new Map());
    const { restored } = await e.call('restore', path);
    await expectRows([e], expected);
    expectSame(restored, expected.size, `It reported ${restored}.`);
    await e.close();
  });

  say(`All ${check.passed} checks passed in ${((performance.now() - startedMs) / 1000).toFixed(1)} s.`);
}
