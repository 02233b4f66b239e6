import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { rejection, saying } from '../../codec/refusals.js';
import { rewrite } from '../../disk/files.js';
import { copyDataDir } from '../../disk/format-1.js';
import { startHolder } from '../../disk/start-holder.js';
import { outlastAbsences } from '../../support/inside.js';
import { freePort } from '../../support/network.js';
import { eventually, linked, openNode, SECRET, scratchFolder } from '../../support/nodes.js';

const share = (dataDir, options) => openNode({ dataDir, shareDataDir: true, secret: SECRET, ...options });
const workersIn = (dataDir) => readdirSync(dataDir).filter((name) => name.startsWith('worker-'));
const sorted = (values) => [...values].sort();

async function ready(node) {
  await node.ready();
  return node;
}

/** Each listens where no other can dial it, so no row of one reaches another but through the folder. */
async function startStrangers(dataDir, count) {
  const nowhere = `127.0.0.1:${await freePort()}`;
  const start = () =>
    startHolder(dataDir, [
      'env',
      'TABLEMESH_SHARE_DATA_DIR=true',
      'WRITES_OWN_ROW=1',
      `TABLEMESH_SECRET=${SECRET}`,
      `TABLEMESH_ADVERTISE=${nowhere}`,
    ]);
  return Promise.all(Array.from({ length: count }, start));
}

test('nodes that share a folder find each other with no other option', async () => {
  const dataDir = scratchFolder();
  const nodes = await Promise.all([1, 2, 3].map(() => ready(share(dataDir))));
  await linked(...nodes);
  nodes[2].table('t').set('k', 1);
  expect(await nodes[2].flush({ disk: true })).toEqual({ copies: 3 });
  expect(nodes.map((node) => node.health().status)).toEqual(['ok', 'ok', 'ok']);
});

test('after all are killed, fewer or more start at once, and each is ready with every row that any flushed', async () => {
  const dataDir = scratchFolder();
  const written = [];
  for (const count of [3, 1, 4, 2]) {
    const holders = await startStrangers(dataDir, count);
    for (const { pids } of holders) expect(pids).toEqual(expect.arrayContaining(written));
    written.push(...holders.map(({ pid }) => pid));
    await Promise.all(holders.map(({ kill }) => kill()));
  }
  expect(sorted(share(dataDir).table('own').keys())).toEqual(sorted(written));
  expect(workersIn(dataDir)).toEqual([]);
}, 120_000);

test('reloads lose nothing, revive nothing whose tombstone has gone, and take no more room', async () => {
  const dataDir = scratchFolder();
  const bytes = () =>
    readdirSync(dataDir, { recursive: true }).reduce((sum, name) => sum + statSync(join(dataDir, name)).size, 0);
  let node = await ready(outlastAbsences(share(dataDir, { tombstoneMs: 1 })));
  node.table('bulk').set('k', 'x'.repeat(500_000));
  for (let round = 0; round < 8; round++) {
    const table = node.table('t').set(round, true);
    table.delete(round - 1);
    await eventually(() => expect(node.stats().tables.find(({ name }) => name === 't').tombstones).toBe(0));
    const next = outlastAbsences(share(dataDir, { tombstoneMs: 1 }));
    expect([...next.table('t').keys()]).toEqual([round]);
    await next.ready();
    table.set(`late ${round}`, true);
    await node.close();
    expect(next.table('t').delete(`late ${round}`)).toBe(true);
    node = next;
    expect(workersIn(dataDir)).toHaveLength(1);
    expect(bytes()).toBeLessThan(1_100_000);
  }
  node.table('t').delete(7);
  await eventually(() => expect(node.stats().tables.find(({ name }) => name === 't').tombstones).toBe(0));
  await node.close();
  expect(share(dataDir).table('t').size).toBe(0);
});

test('without the option a second node is refused, by the name of the option, whichever folder the first has', async () => {
  const dataDir = scratchFolder();
  const [first, second] = [await ready(share(dataDir)), await ready(share(dataDir))];
  for (const node of [first, second]) {
    expect(await rejection(openNode({ dataDir }).ready())).toMatchObject(saying('DATA_DIR_LOCKED', 'shareDataDir'));
    node.table('t').set(node === first ? 'first' : 'second', 1);
    await node.close();
  }
  expect([...openNode({ dataDir }).table('t').keys()]).toEqual(['first', 'second']);
  expect(workersIn(dataDir)).toEqual([]);
});

test('the option can be turned on for a folder of the last release, while a node without it still runs', async () => {
  const { cluster, dataDir } = copyDataDir();
  const before = await ready(openNode({ cluster, dataDir }));
  expect(new Set(share(dataDir, { cluster }).tables())).toEqual(new Set(before.tables()));
});

test("damage to another worker's files is reported, and nothing is removed", async () => {
  const dataDir = scratchFolder();
  const nodes = [await ready(share(dataDir)), await ready(share(dataDir))];
  for (const node of nodes) await node.close();
  const [worker] = workersIn(dataDir);
  rewrite(join(dataDir, worker, 'log-00000001'), () => 'not a log, but long enough for a header');
  expect(await rejection(share(dataDir).ready())).toMatchObject(saying('CORRUPT_FILE', worker));
  expect(workersIn(dataDir)).toEqual([worker]);
});

test('a node of another cluster is refused, and the others go on starting', async () => {
  const dataDir = scratchFolder();
  await ready(share(dataDir));
  expect((await rejection(share(dataDir, { cluster: 'other' }).ready())).code).toBe('WRONG_CLUSTER');
  await ready(share(dataDir));
});

test('the option needs a dataDir', () => {
  expect(() => openNode({ shareDataDir: true })).toThrow('shareDataDir needs dataDir');
});
