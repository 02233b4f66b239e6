import { expect, test } from 'vitest';
import { engineOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode } from '../support/nodes.js';

const KEYS = Array.from({ length: 5000 }, (_, key) => key);

test('the few rows that outlast a clear keep their order, deadlines, indexes, tags and counts', async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  const open = (node) => [node.table('t', { indexes: ['odd'] }), node.cache('c', { max: 6000 }), node.counters('n')];
  const [table, cache, counters] = open(b);
  for (const key of KEYS)
    [table.set(key, { odd: key % 2 }), cache.set(key, key, { tags: ['old'] }), counters.add(key, 1)];
  await b.flush();
  for (const key of [...KEYS, ...KEYS]) table.get(key);
  network.cut(a);
  const clearedAt = Date.now();
  for (const one of open(a)) one.clear();
  await eventually(() => expect(Date.now()).toBeGreaterThan(clearedAt + 100));
  table.set(4001, { odd: 1 }, { ttlMs: 3_600_000 }).set('new', { odd: 1 }).set(7, { odd: 0 });
  for (const key of [4001, 'new']) cache.set(key, key, { tags: [String(key)] });
  counters.add('new', 5);
  const changes = [];
  table.watch(({ type, key }) => changes.push([type, key]));
  await network.heal();

  await eventually(() => expect(changes).toHaveLength(KEYS.length - 2));
  expect(changes).toEqual(KEYS.filter((key) => key !== 7 && key !== 4001).map((key) => ['delete', key]));
  expect([[...table.keys()], table.match({ odd: 1 }).length, table.get(8)]).toEqual([[7, 4001, 'new'], 2, undefined]);
  expect(table.expiresAt(4001)).toBeGreaterThan(Date.now());
  await eventually(() => expect([cache.size, counters.get('new'), counters.get(1)]).toEqual([2, 5, 0]));
  cache.deleteByTag('new');
  expect([...cache.keys()]).toEqual([4001]);
  await Promise.all([a.catchUp(), b.flush()]);
  const bytes = (node) => node.stats().tables.find(({ name }) => name === 't').bytes;
  expect(bytes(b)).toBe(bytes(a));
});

test('a scan that is under way still meets the rows that outlast a clear', () => {
  const node = openNode();
  const table = node.table('t');
  for (const key of KEYS) table.set(key, 'old');
  const { replica } = engineOf(node);
  const store = replica.find('table', 't');
  const floor = replica.clock.next();
  table.set(10, 'new').set(4000, 'new');
  const met = [];
  const scan = store.scan(0, true, ({ key }) => met.push(key) === 5);
  scan.next();
  store.raiseFloor(floor, 0, false);
  store.sweep();
  table.set('later', 'new');
  Array.from(scan);
  expect([met, [...table.keys()]]).toEqual([
    [0, 1, 2, 3, 4, 10, 4000],
    [10, 4000, 'later'],
  ]);
  store.sweep();
  expect([store.slotCount, table.get(4000)]).toEqual([3, 'new']);
});
