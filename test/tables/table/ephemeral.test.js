import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Atomic } from 'tablemesh/atomic';
import { expect, test } from 'vitest';
import { SEED } from '../../codec/arbitraries.js';
import { openClient } from '../../support/clients.js';
import { engineOf } from '../../support/inside.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const EPHEMERAL = { ephemeral: true };
const rowsOf = (node) => Object.fromEntries(node.table('online'));
const holds = (nodes, rows) => eventually(() => expect(nodes.map(rowsOf)).toEqual(nodes.map(() => rows)));
const apart = (one, other) =>
  eventually(() => expect([one.isOnline(other.id), other.isOnline(one.id)]).toEqual([false, false]));

test('a row ends with its run: for reads, indexes, watchers, mirrors and a node that never opened the table', async () => {
  const [a, b, keeper] = await startCluster(3);
  const [table, client] = [b.table('online', { indexes: ['zone'] }), await openClient(keeper)];
  const [mirror, heard] = [await client.mirror('online'), []];
  a.table('online', { ttlMs: 60_000 }).set('ann', { zone: 7 }, EPHEMERAL).set('bob', { zone: 7 });
  await a.flush();
  await eventually(() => expect(mirror.size).toBe(2));
  for (const one of [table, mirror, client.table('online')]) expect(await one.expiresAt('ann')).toBeUndefined();
  table.edit('ann', (row) => Object.assign(row, { edited: true }));
  table.watch(({ type, key }) => heard.push([type, key]));
  await a.close();
  await eventually(() => expect([heard, mirror.size]).toEqual([[['expire', 'ann']], 1]));
  expect([table.size, table.match({ zone: 7 })]).toEqual([1, [{ zone: 7 }]]);
  expect(await client.table('online').has('ann')).toBe(false);
  expect(rowsOf(await startNode({ peers: [b.address] }))).toEqual({ bob: { zone: 7 } });
});

test('a node that was cut off gets its rows back, takes none from the others, and undoes no write or delete', async () => {
  const { nodes, cut, heal } = await startNetwork(3);
  const [a, b, c] = nodes;
  for (const key of ['stays', 'moved', 'kicked', 'left']) a.table('online').set(key, 'a', EPHEMERAL);
  b.table('online').set('own', 'b', EPHEMERAL);
  await Promise.all([a.flush(), b.flush()]);
  const heard = [];
  c.table('online').watch(({ type }) => heard.push(type), { key: 'own' });
  cut(a);
  await holds([b, c], { own: 'b' });
  await holds([a], { stays: 'a', moved: 'a', kicked: 'a', left: 'a' });
  b.table('online').set('moved', 'b', EPHEMERAL).delete('kicked');
  a.table('online').set('new', 'a', EPHEMERAL).delete('left');
  await heal();
  await holds(nodes, { own: 'b', stays: 'a', moved: 'b', new: 'a' });
  expect(heard).toEqual([]);
});

test('a row comes back though another node edited it as the link broke', async () => {
  const { nodes, cut, heal } = await startNetwork(2);
  const [a, b] = nodes;
  a.table('online').set('ann', 1, EPHEMERAL);
  await a.flush();
  cut(a);
  expect(b.table('online').update('ann', (n) => n + 1)).toBe(2);
  await holds([b], {});
  await heal();
  await holds(nodes, { ann: 1 });
});

test('one broken link hides rows only between its two ends', async () => {
  const { nodes, cut, heal } = await startNetwork(3);
  const [a, b, c] = nodes;
  a.table('online').set('before', 1, EPHEMERAL);
  await a.flush();
  cut(a, c);
  await apart(a, c);
  a.table('online').set('during', 1, EPHEMERAL).set('lasting', 1);
  await holds([c], { lasting: 1 });
  await Promise.all(nodes.map((node) => node.catchUp()));
  await holds([a, b], { before: 1, during: 1, lasting: 1 });
  await heal();
  await holds(nodes, { before: 1, during: 1, lasting: 1 });
});

test('no dump and no folder has the row, a restore leaves it, and a restarted node gets it from its owner', async () => {
  const [dataDir, file] = [scratchFolder(), join(scratchFolder(), 'all.dump')];
  const [a, b] = await startCluster(2, (index) => (index === 1 ? { dataDir } : {}));
  const isStored = () => readdirSync(dataDir).some((name) => readFileSync(join(dataDir, name)).includes('fleeting'));
  b.table('online').set('lasting', 1).set('own', 'was lasting').set('own', 'fleeting', EPHEMERAL);
  a.table('online').set('ann', 'fleeting', EPHEMERAL);
  await a.flush();
  expect(await b.dump(file)).toMatchObject({ rows: 1 });
  await b.restore(file, { mode: 'replace' });
  expect(rowsOf(b)).toEqual({ lasting: 1, own: 'fleeting', ann: 'fleeting' });
  await b.flush({ disk: true });
  expect(isStored()).toBe(false);
  const folder = engineOf(b).dataDir;
  folder.rewrite(() => {});
  await eventually(() => expect(folder.recovering).toBe(false));
  await b.close();
  expect(readdirSync(dataDir).join()).toMatch(/snapshot/);
  expect(isStored()).toBe(false);
  expect(rowsOf(await startNode({ dataDir, peers: [a.address] }))).toEqual({ lasting: 1, ann: 'fleeting' });
});

test('an atomic write, which its owner could undo, is refused, and an atomic take is for good', async () => {
  const [a, b] = await startCluster(2);
  const [atomic, table] = [new Atomic(b), b.table('online')];
  a.table('online').set('ann', 1, EPHEMERAL).set('bob', 1, EPHEMERAL);
  await a.flush();
  for (const write of [
    () => atomic.increment(table, 'ann'),
    () => atomic.update(table, 'ann', () => 2, { ttlMs: 60_000 }),
    () => atomic.transaction((tx) => ['cy', 'ann'].map((key) => tx.set(table, key, 2))),
  ])
    await expect(write()).rejects.toMatchObject({ code: 'REJECTED', message: expect.stringContaining('ephemeral') });
  expect(await atomic.take(table, 'bob')).toBe(1);
  await holds([a, b], { ann: 1 });
  await a.close();
  await holds([b], {});
});

test('a client, or a ttlMs beside it, is refused by name', async () => {
  const [a] = await startCluster(1);
  await expect((await openClient(a)).table('t').set(1, 1, EPHEMERAL)).rejects.toThrow(/ends with a member/);
  expect(() =>
    openNode()
      .table('t')
      .set(1, 1, { ...EPHEMERAL, ttlMs: 5 }),
  ).toThrow(/ephemeral or ttlMs, not both/);
});

test(`through random writes and cuts, each node has the rows of the runs that it reaches (seed ${SEED})`, async () => {
  const { nodes, cut, heal } = await startNetwork(3);
  const model = new Map();
  const write = fc.tuple(fc.nat(2), fc.nat(9), fc.constantFrom('ephemeral', 'ephemeral', 'lasting', 'delete'));
  const writes = fc.array(write, { maxLength: 12 });
  const seenBy = (side) =>
    Object.fromEntries([...model].filter(([, [at, kind]]) => kind === 'lasting' || side.includes(nodes[at])));
  async function apply(changes) {
    for (const [at, key, kind] of changes) {
      const table = nodes[at].table('online');
      if (kind === 'delete') for (const rows of [table, model]) rows.delete(key);
      else for (const rows of [table, model]) rows.set(key, [at, kind], { ephemeral: kind === 'ephemeral' });
      await nodes[at].flush();
    }
  }
  const property = fc.asyncProperty(writes, fc.nat(2), writes, async (before, alone, during) => {
    const others = nodes.filter((_, at) => at !== alone);
    await apply(before);
    cut(nodes[alone]);
    for (const other of others) await apart(nodes[alone], other);
    await holds([nodes[alone]], seenBy([nodes[alone]]));
    await apply(during.filter(([at]) => at !== alone));
    await holds(others, seenBy(others));
    await heal();
    await holds(nodes, seenBy(nodes));
  });
  await fc.assert(property, { seed: SEED, numRuns: 8, endOnFailure: true });
});
