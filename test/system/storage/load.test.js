// Memory is read after a full collection, and work is counted in turns, so these are not timed tests.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openProcess } from '../../cluster/started-process.js';
import { movableClock } from '../../integrations/sessions/apps.js';
import { eventually, openNode, recordingLogger, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const MIB = 2 ** 20;
const memory = (context) => context.memory();

async function lone(options = {}) {
  const child = openProcess();
  await child.start(options);
  return { child, empty: await child.run(memory) };
}

test('the sweeper keeps up with a writer of short-lived rows', async () => {
  const { child } = await lone();
  const { written, mostDead } = await child.run(async ({ node, turn }) => {
    const table = node.table('rows');
    const counts = { written: 0, mostDead: 0 };
    const { now } = Date;
    const start = now();
    for (let round = 0; round < 120; round++) {
      // Each turn takes 20 ms by this clock, however fast the machine is.
      Date.now = () => start + 20 * round;
      for (let row = 0; row < 5000; row++) table.set(counts.written++, 'x', { ttlMs: 100 });
      await turn();
      const { expired } = node.stats().tables[0];
      if (expired > 0) counts.mostDead = counts.written - expired - table.size;
    }
    Date.now = now;
    return counts;
  });
  expect(mostDead).toBeGreaterThanOrEqual(0);
  expect(mostDead).toBeLessThan(written / 3);
});

test.each([0, 2000])(
  'compaction keeps up with a writer that overwrites a table, where a sync takes %i ms more',
  async (slowMs) => {
    const dataDir = scratchFolder();
    const { child } = await lone({ dataDir });
    const most = await child.run(
      async ({ node, turn, load }, dataDir, slowMs) => {
        const { default: fs, readdirSync, statSync } = await load('node:fs');
        const { fdatasync } = fs;
        fs.fdatasync = (descriptor, done) => fdatasync(descriptor, (error) => setTimeout(done, slowMs, error));
        (await load('node:module')).syncBuiltinESMExports();
        const sizeOf = (name) => statSync(`${dataDir}/${name}`, { throwIfNoEntry: false })?.size ?? 0;
        let most = 0;
        for (let round = 0; round < 300; round++) {
          for (let row = 0; row < 1000; row++)
            node.table('rows').set((1000 * round + row) % 20_000, `${round}`.padEnd(1000));
          await turn();
          most = Math.max(
            most,
            readdirSync(dataDir).reduce((bytes, name) => bytes + sizeOf(name), 0),
          );
        }
        return most;
      },
      dataDir,
      slowMs,
    );
    expect(most).toBeLessThan(4 * 20 * MIB);
  },
);

test('an index keeps no old row alive, and the pages shrink with the rows', async () => {
  const { child, empty } = await lone();
  const write = ({ node }, bytes) => {
    const table = node.table('rows', { indexes: ['id'] });
    for (let key = 0; key < 5000; key++) table.set(key, { id: `${key}`.padEnd(36, '-'), body: 'x'.repeat(bytes) });
  };
  await child.run(write, 20_000);
  expect((await child.run(memory)) - empty).toBeGreaterThan(90 * MIB);
  await child.run(write, 0);
  await eventually(async () => expect((await child.run(memory)) - empty).toBeLessThan(3 * MIB));
});

test('rows stand outside the heap, and a scan of many leaves only a bounded set decoded, the hot ones among them', async () => {
  const { child } = await lone();
  const found = await child.run(({ node, memory }) => {
    const table = node.table('rows');
    const heap = () => memory() && process.memoryUsage().heapUsed;
    const before = heap();
    for (let key = 0; key < 150_000; key++) table.set(`k${key}`, { key, text: 'x'.repeat(1000) });
    const written = heap() - before;
    const hot = table.get('k7');
    let sum = 0;
    for (let key = 0; key < 150_000; key++) sum += table.get(`k${key}`).key;
    for (const { key } of table.values()) sum -= key;
    const stays = table.get('k7') === hot;
    const late = [1, 2].map(() => table.get('k149000'));
    return { written, read: heap() - before, sum, same: [stays, late[0] === late[1]] };
  });
  expect(found).toMatchObject({ sum: 0, same: [true, true] });
  expect(found.written).toBeLessThan(2 * MIB);
  expect(found.read).toBeLessThan(48 * MIB);
});

test('rows that come into use once the decoded set is full take the place of the oldest', () => {
  const table = openNode().table('rows');
  const readAll = (from, to) => Array.from({ length: to - from }, (_, at) => table.get(from + at));
  for (let key = 0; key < 6000; key++) table.set(key, { key, text: 'x'.repeat(10_000) });
  readAll(0, 4000);
  for (let pass = 0; pass < 2; pass++) readAll(5000, 6000);
  const [one, other] = [readAll(5000, 6000), readAll(5000, 6000)];
  expect(one.filter((row, at) => row !== other[at] || row.key !== 5000 + at)).toEqual([]);
});

test('sessions and counters that are not in use stand outside the heap', async () => {
  const { child } = await lone();
  const found = await child.run(({ node, memory }) => {
    const counters = node.counters('hits');
    const heap = () => memory() && process.memoryUsage().heapUsed;
    const before = heap();
    for (let key = 0; key < 200_000; key++) counters.add(`client ${key}`, key);
    const written = heap() - before;
    let wrong = 0;
    for (let key = 0; key < 200_000; key++) wrong += counters.add(`client ${key}`) === key + 1 ? 0 : 1;
    return { written, used: heap() - before, wrong };
  });
  expect(found.wrong).toBe(0);
  expect(found.written).toBeLessThan(2 * MIB);
  expect(found.used).toBeLessThan(48 * MIB);
});

test('each read of a row with parts that cannot be frozen gets its own', () => {
  const table = openNode().table('rows');
  const parts = () => ({
    at: new Date(5),
    list: [{ at: new Date(6) }],
    map: new Map([[new Date(7), [1]]]),
    set: new Set([1]),
  });
  const row = () => ({
    ...parts(),
    buffer: Buffer.from('ab'),
    bytes: Uint8Array.of(1),
    none: new Uint8Array(0),
    ['__proto__']: new Date(8),
    plain: { n: 1 },
  });
  table.set('k', row());
  for (let read = 0; read < 4; read++) {
    const got = table.get('k');
    expect(got).toStrictEqual(row());
    expect([got, got.list, got.list[0], got.plain].map(Object.isFrozen)).toEqual([true, true, true, true]);
    expect(got.buffer.buffer.byteLength).toBe(2);
    for (const date of [got.at, got.list[0].at, ...got.map.keys()]) date.setTime(0);
    got.set.clear();
    got.map.clear();
    got.buffer[0] = got.bytes[0] = 9;
  }
});

test("a peer's clear of many rows reaches the watchers over several turns, in order, and spares later rows", async () => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => node.table('rows', { indexes: ['group'], ordered: true }));
  for (let key = 0; key < 20_000; key++) a.set(key, { group: key % 2 });
  await nodes[0].flush();
  const events = [];
  const turns = new Set();
  let turn = 0;
  b.watch(({ type, key, previous, local }) => {
    events.push([type, key, previous?.group, local]);
    for (const until = performance.now() + 0.01; performance.now() < until; );
    if (!turns.has(turn)) setImmediate(() => turn++);
    turns.add(turn);
  });
  const local = [];
  a.watch(({ previous }) => local.push(previous?.group), { key: 7 });
  a.clear();
  expect(local).toEqual([1]);
  a.set(3, { group: 0 });
  await eventually(() => expect(events).toHaveLength(20_001));
  const deletes = Array.from({ length: 20_000 }, (_, key) => ['delete', key, key % 2, false]);
  expect(events).toEqual([...deletes, ['set', 3, undefined, false]]);
  expect(turns.size).toBeGreaterThan(5);
  expect([b.match({ group: 1 }), b.match({ group: 0 }), b.first(), b.last()]).toEqual([[], [{ group: 0 }], 3, 3]);
});

test.each([[[]], [['--disallow-code-generation-from-strings']]])(
  'often-read shapes decode rightly whatever their names, with the flags %j',
  (flags) => {
    const program = `
    import assert from 'node:assert';
    import { createNode } from 'tablemesh';
    const table = createNode().table('rows');
    const names = ['a', '7', '"];throw 1;//', '\\n', 'next', 'row', '__proto__', 'toString', 'имя'];
    const rowOf = (key) => ({ [names[key % names.length]]: key, last: [key] });
    for (let key = 0; key < 9000; key++) table.set(key, rowOf(key));
    for (const name of names.keys())
      for (let key = name; key < 9000; key += names.length) assert.deepStrictEqual(table.get(key), rowOf(key));
    console.log(Object.isFrozen(table.get(8999)));`;
    expect(execFileSync(process.execPath, [...flags, '--input-type=module', '-e', program], { encoding: 'utf8' })).toBe(
      'true\n',
    );
  },
);

test('a logger that writes to the table when the disk fails spoils no write that is under way', async () => {
  const dataDir = scratchFolder();
  const error = () => table.set('logged', true);
  const a = await startNode({ dataDir, logger: { ...recordingLogger(), error } });
  const table = a.table('rows');
  const b = await startNode({ peers: [a.address] });
  rmSync(dataDir, { recursive: true });
  // The folder is looked at again once a second has passed.
  movableClock(performance)(2000);
  table.set('large', 'x'.repeat(100_000));
  await a.flush();
  expect(Object.fromEntries(b.table('rows'))).toEqual({ large: 'x'.repeat(100_000), logged: true });
});
