import { cpSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Atomic } from 'tablemesh/atomic';
import { expect, test, vi } from 'vitest';
import { WriteSet } from '../../../dist/consensus/machine/write-set.js';
import { blocksOf, compileBlocks } from '../../support/guide.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';
import { coded, hold, withAtomics } from './nodes.js';

const MIB = 2 ** 20;
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));

test('in one process each call does what it says, with no configuration', async () => {
  const [{ node, atomic, rows }] = await withAtomics([openNode()]);
  const at = new Date(5);
  expect([await atomic.setNew(rows, 1, { at }), await atomic.setNew(rows, 1, 'late')]).toEqual([true, false]);
  expect([await atomic.get(rows, 1), await atomic.get(rows, '1')]).toEqual([{ at }, undefined]);
  expect(await atomic.update(rows, 1, async (old) => Object.assign(old, { n: 1 }))).toEqual({ at, n: 1 });
  const taken = await atomic.take(rows, 1);
  expect([taken, Object.isFrozen(taken), await atomic.take(rows, 1)]).toEqual([{ at, n: 1 }, true, undefined]);
  expect([await atomic.increment(rows, 'n'), await atomic.increment(rows, 'n', -0.5)]).toEqual([1, 0.5]);
  expect(await atomic.update(rows, 'n', () => undefined)).toBeUndefined();
  for (const value of [null, false, 0, '']) {
    await atomic.setNew(rows, 'k', value);
    expect([await atomic.setNew(rows, 'k', 1), await atomic.take(rows, 'k')]).toEqual([false, value]);
  }
  expect([rows.size, node.health().status]).toEqual([0, 'ok']);
});

test("a lifetime applies when a call creates the row, and is the table's by default, under fake timers too", async () => {
  vi.useFakeTimers({ now: 1_900_000_000_000 });
  try {
    const node = openNode();
    const atomic = new Atomic(node);
    const rows = node.table('rows', { ttlMs: 5000 });
    await atomic.increment(rows, 'n', 1, { ttlMs: 1000 });
    await atomic.setNew(rows, 'usual', 1);
    await atomic.update(rows, 'lasting', () => 1, { ttlMs: Infinity });
    vi.advanceTimersByTime(600);
    await atomic.increment(rows, 'n', 1, { ttlMs: 1000 });
    await atomic.update(rows, 'usual', (old) => old + 1);
    const leftMs = (key) => rows.expiresAt(key) && rows.expiresAt(key) - Date.now();
    expect(['n', 'usual', 'lasting'].map(leftMs)).toEqual([400, 4400, undefined]);
    vi.advanceTimersByTime(400);
    expect(await atomic.increment(rows, 'n')).toBe(1);
    await node.close();
  } finally {
    vi.useRealTimers();
  }
});

test('bad input is refused by its cause, and changes nothing', async () => {
  const [{ node, atomic, rows }] = await withAtomics([openNode()]);
  const users = node.table('users', { key: 'id' });
  rows
    .set('text', 'a')
    .set('most', Number.MAX_VALUE)
    .set('large', 'x'.repeat(5 * MIB));
  const failure = new Error('mine');
  for (const [call, error] of [
    [() => atomic.get('rows', 1), coded('INVALID_OPTION', 'table()')],
    [() => atomic.increment(node.counters('hits'), 1), coded('INVALID_OPTION', 'table()')],
    [() => atomic.get(openNode().table('rows'), 1), coded('INVALID_OPTION', 'this node')],
    [() => atomic.take(rows, null), coded('INVALID_KEY')],
    [() => atomic.take(rows, 1, { ttlMs: 1 }), coded('INVALID_OPTION', 'ttlMs')],
    [() => atomic.setNew(rows, 1, undefined), coded('INVALID_VALUE')],
    [() => atomic.setNew(rows, 1, 'x'.repeat(5 * MIB)), coded('LIMIT_EXCEEDED', '4 MiB')],
    [() => atomic.take(rows, 'large'), coded('LIMIT_EXCEEDED', '4 MiB')],
    [() => atomic.setNew(users, 1, { id: 2 }), coded('INVALID_KEY')],
    [() => atomic.increment(users, 1), coded('INVALID_OPTION', 'key field')],
    [() => atomic.increment(rows, 1, '1'), coded('INVALID_OPTION', 'amount')],
    [() => atomic.increment(rows, 'text'), coded('INVALID_VALUE', 'not a number')],
    [() => atomic.increment(rows, 'most', Number.MAX_VALUE), coded('INVALID_VALUE', 'finite')],
    [() => atomic.update(rows, 'text', () => Promise.reject(failure)), failure],
    [() => atomic.update(rows, 'text', () => new (class Other {})()), coded('INVALID_VALUE')],
    [() => atomic.setNew(rows, 1, 1, { signal: AbortSignal.abort() }), coded('ABORTED')],
    [() => atomic.lock('', Boolean), coded('INVALID_OPTION', 'name')],
  ]) {
    await expect(call()).rejects.toEqual(error);
  }
  expect([[...rows.keys()], await atomic.get(rows, 'text'), users.size]).toEqual([['text', 'most', 'large'], 'a', 0]);
  await node.close();
  await expect(atomic.get(rows, 1)).rejects.toEqual(coded('CLOSED'));
});

test.each([undefined, 3])(
  'with expectedNodes %s, of many callers on three nodes just one wins',
  async (expectedNodes) => {
    const members = await withAtomics(await startCluster(3, { expectedNodes }));
    const race = (call) => times(60, (at) => call(members[at % 3], at));
    const claims = await race(({ atomic, rows }, at) => atomic.setNew(rows, 'name', at));
    expect(claims.filter(Boolean)).toHaveLength(1);
    const taken = await race(({ atomic, rows }) => atomic.take(rows, 'name'));
    expect(taken.filter((row) => row !== undefined)).toEqual([claims.indexOf(true)]);
    const totals = await race(async ({ atomic, rows }) => {
      const total = await atomic.increment(rows, 'total');
      expect(rows.get('total')).toBeGreaterThanOrEqual(total);
      return total;
    });
    expect(totals.sort((one, other) => one - other)).toEqual(Array.from({ length: 60 }, (_, at) => at + 1));
    await race(({ atomic, rows }, at) => atomic.update(rows, 'cart', (old = []) => [...old, at]));
    await eventually(() => expect(members.map(({ rows }) => new Set(rows.get('cart')).size)).toEqual([60, 60, 60]));
  },
);

test('a call sees the plain writes of its own node, and the flushed ones of others', async () => {
  const [, b, c] = await withAtomics(await startCluster(3));
  for (let key = 0; key < 50; key++) {
    b.rows.set(key, 'x'.repeat(100_000));
    if (key % 2) await b.node.flush();
    const { atomic, rows } = key % 2 ? c : b;
    expect([(await atomic.take(rows, key))?.length, rows.has(key)]).toEqual([100_000, false]);
  }
});

test("a call's node shows its result though the leader's broadcast lags behind the answer", async () => {
  const [a, b] = await withAtomics(await startCluster(2));
  a.rows.set('ballast', 'x'.repeat(10 * MIB)).set('late', 1);
  expect([await b.atomic.get(b.rows, 'late'), b.rows.get('late')]).toEqual([1, 1]);
});

test('a write that a recovery makes late loses to those since it was decided', () => {
  const node = openNode();
  const { group, encoder } = node[Symbol.for('tablemesh.host')];
  const rows = node.table('rows');
  const decided = new WriteSet(group.self.host.replica, 7);
  for (const key of ['changed', 'untouched']) decided.write('rows', key, encoder.encode('late', 'rows'), 0);
  rows.set('changed', 'since');
  group.self.state.salvage(7, [{ stamp: decided.stamp, effects: decided.encode() }]);
  expect(Object.fromEntries(rows)).toEqual({ changed: 'since', untouched: 'late' });
});

test("a far node's update gets its turn while the leader's own keep coming", async () => {
  const network = await startNetwork(2);
  const [near, far] = await withAtomics(network.nodes);
  network.slow(10, near.node);
  let isOver = false;
  const add = ({ atomic, rows }) => atomic.update(rows, 'n', (old = 0) => old + 1, { timeoutMs: 30_000 });
  const busy = (async () => {
    let count = 0;
    for (; !isOver; count++) await add(near);
    return count;
  })();
  for (let left = 3; left > 0; left--) await add(far);
  isOver = true;
  const count = await busy;
  expect(await far.atomic.get(far.rows, 'n')).toBe(count + 3);
});

test('a minority changes nothing, and the majority goes on from every answer', async () => {
  const network = await startNetwork(3, { expectedNodes: 3, downAfterMs: 2000 });
  const [a, b] = await withAtomics(network.nodes);
  await a.atomic.setNew(a.rows, 'token', 'once');
  network.cut(a.node);
  await eventually(() => expect(a.node.stats().peers).toEqual([]));
  await expect(a.atomic.take(a.rows, 'token')).rejects.toEqual(coded('NO_QUORUM', 'changed nothing'));
  await expect(a.atomic.lock('x', Boolean)).rejects.toEqual(coded('NO_QUORUM'));
  expect(await b.atomic.take(b.rows, 'token', { timeoutMs: 30_000 })).toBe('once');
  await network.heal();
  expect(await a.atomic.take(a.rows, 'token', { timeoutMs: 30_000 })).toBeUndefined();
  expect([...a.rows]).toEqual([]);
});

test('a call that was sent and not answered says that it may have taken effect', async () => {
  const network = await startNetwork(2, { expectedNodes: 2 });
  const [, { node, atomic, rows }] = await withAtomics(network.nodes);
  network.slow(400, node);
  await expect(atomic.increment(rows, 'n', 1, { timeoutMs: 300 })).rejects.toEqual(coded('TIMEOUT', 'may have'));
  network.slow(0, node);
  expect(await atomic.get(rows, 'n', { timeoutMs: 30_000 })).toBe(1);
});

test('a node that restarted without a disk makes no majority with one that missed an answer', async () => {
  const options = { expectedNodes: 3, heartbeatMs: 100, downAfterMs: 2000 };
  const network = await startNetwork(3, options);
  const [a, b, c] = await withAtomics(network.nodes);
  network.cut(c.node);
  await a.atomic.setNew(a.rows, 'name', 'ann');
  network.cut(a.node);
  await b.node.close();
  await startNode({ ...options, name: 'b', peers: [c.node.address] });
  await eventually(() =>
    expect(c.node.health().problems).toContainEqual(expect.stringMatching(/^consensus: .*Missing: a, b/)),
  );
  await expect(c.atomic.setNew(c.rows, 'name', 'bob', { timeoutMs: 500 })).rejects.toEqual(
    coded('NO_QUORUM', 'tablemesh recover'),
  );
  await network.heal();
  expect(await c.atomic.setNew(c.rows, 'name', 'bob', { timeoutMs: 30_000 })).toBe(false);
});

test('a restart from a dataDir keeps the answers, and a plain delete after them', async () => {
  const dataDir = scratchFolder();
  const [first] = await withAtomics([openNode({ dataDir })]);
  await Promise.all([first.atomic.increment(first.rows, 'n', 5), first.atomic.setNew(first.rows, 'gone', 1)]);
  first.rows.delete('gone');
  await first.node.close();
  const [{ atomic, rows }] = await withAtomics([openNode({ dataDir })]);
  expect([await atomic.increment(rows, 'n'), await atomic.get(rows, 'gone')]).toEqual([6, undefined]);
});

test('a lone process does not wait for the run that left its dataDir without closing', async () => {
  const [dataDir, left] = [scratchFolder(), scratchFolder()];
  const patient = { downAfterMs: 600_000 };
  const [first] = await withAtomics([openNode({ dataDir, ...patient })]);
  await first.atomic.increment(first.rows, 'n');
  const held = await hold(first, 'report');
  await first.node.flush({ disk: true });
  cpSync(dataDir, left, { recursive: true });
  const [{ atomic, rows }] = await withAtomics([openNode({ dataDir: left, ...patient })]);
  expect(await atomic.increment(rows, 'n')).toBe(2);
  expect(await atomic.lock('report', ({ fencingToken }) => fencingToken)).toBeGreaterThan(held.fencingToken);
});

test("the guide's token, idempotency key and lock work as it says", async () => {
  const run = await compileBlocks(blocksOf('docs/guides/atomic.md'));
  const links = await run('function redeem');
  const token = await links.issue('ann');
  expect((await times(3, () => links.redeem(token))).filter(Boolean)).toEqual(['ann']);
  const orders = await run('function once');
  let charges = 0;
  const charge = async () => `receipt ${++charges}`;
  await expect(orders.once('k', () => Promise.reject(new Error('declined')))).rejects.toThrow('declined');
  await Promise.allSettled([orders.once('k', charge), orders.once('k', charge)]);
  expect([await orders.once('k', charge), charges]).toEqual(['receipt 1', 1]);
  const reports = await run('function rebuild');
  const saved = [];
  await times(2, () => reports.rebuild(['a', 'b'], async (part, fencingToken) => saved.push([part, fencingToken])));
  expect(saved.map(([part]) => part)).toEqual(['a', 'b', 'a', 'b']);
  expect(saved[2][1]).toBeGreaterThan(saved[1][1]);
  for (const { node } of [links, orders, reports]) await node.close();
});

test('a flush that begins as a broken link returns is answered, though the calls still go round that link', async () => {
  const network = await startNetwork(3);
  const all = await withAtomics(network.nodes);
  await all[0].atomic.increment(all[0].rows, 'n');
  const leader = network.nodes.find((node) => node.name === node.health().consensus.leader);
  const { node, atomic, rows } = all.find((one) => one.node !== leader);
  network.cut(leader, node);
  for (let calls = 0; calls < 10; calls++) await Promise.all([atomic.increment(rows, 'n'), sleep(50)]);
  const flushed = new Promise((resolve) => node.once('nodeup', () => resolve(node.flush({ timeoutMs: 5000 }))));
  await network.heal();
  expect(await flushed).toEqual({ copies: 3 });
});
