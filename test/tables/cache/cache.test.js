import { describe, expect, test } from 'vitest';
import { isolate, settled, statsOf, stopClock } from '../../support/cache-nodes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
const keysOf = (cache) => [...cache.keys()].sort();

describe('on one node', () => {
  test('it reads like a Map, and a write copies', () => {
    const cache = openNode().cache('pages');
    const page = { tags: ['new'] };
    cache.set('a', page).set(1, null).set('1', false);
    page.tags.push('changed');

    expect([...cache]).toEqual([
      ['a', { tags: ['new'] }],
      [1, null],
      ['1', false],
    ]);
    expect(Object.isFrozen(cache.get('a').tags)).toBe(true);
    expect([cache.delete('a'), cache.delete('a'), cache.has('a'), cache.size]).toEqual([true, false, false, 2]);
    cache.clear();
    expect([cache.size, cache.get(1)]).toEqual([0, undefined]);
  });

  test('max evicts the row that was used longest ago, and only get and set are uses', () => {
    const cache = openNode().cache('pages', { max: 3 });
    for (const key of 'abc') cache.set(key, key);
    cache.get('a');
    expect([cache.has('b'), cache.peek('b'), [...cache].length]).toEqual([true, 'b', 3]);
    cache.set('d', 'd');
    expect(keysOf(cache)).toEqual(['a', 'c', 'd']);
    cache.set('c', 'again').set('e', 'e');
    expect(keysOf(cache)).toEqual(['c', 'd', 'e']);
  });

  test('with no bound given it keeps 10,000 rows, and maxBytes alone lifts that', () => {
    const node = openNode();
    const caches = [node.cache('default'), node.cache('bytes', { maxBytes: 1e7 })];
    for (let key = 0; key < 10_050; key++) for (const cache of caches) cache.set(key, true);
    expect(caches.map(({ size }) => size)).toEqual([10_000, 10_050]);
  });

  test('maxBytes follows a row that grows, and a row too large for it evicts no other', () => {
    const cache = openNode().cache('pages', { maxBytes: 100_000 });
    for (const key of 'abc') cache.set(key, 'x'.repeat(30_000));
    cache.set('c', 'x'.repeat(60_000));
    expect(keysOf(cache)).toEqual(['b', 'c']);
    cache.set('huge', 'x'.repeat(200_000));
    expect(keysOf(cache)).toEqual(['b', 'c']);
    cache.set('b', 'x'.repeat(200_000));
    expect(keysOf(cache)).toEqual(['c']);
  });

  test('a row expires by the ttlMs of its write, or else of the cache', () => {
    const pass = stopClock();
    const cache = openNode().cache('pages', { ttlMs: 1000 });
    cache.set('default', 1).set('long', 2, { ttlMs: 5000 }).set('never', 3, { ttlMs: Infinity });
    expect([cache.expiresAt('default'), cache.expiresAt('never')]).toEqual([Date.now() + 1000, undefined]);
    pass(999);
    expect(cache.size).toBe(3);
    pass(1);
    expect([keysOf(cache), cache.size]).toEqual([['long', 'never'], 2]);
    pass(4000);
    expect(keysOf(cache)).toEqual(['never']);
  });

  test('stats count hits, misses and evictions', () => {
    const node = openNode();
    const cache = node.cache('pages', { max: 1 }).set('a', 1).set('b', 2);
    for (const key of 'abb') cache.get(key);
    expect(statsOf(node, 'pages')).toMatchObject({ hits: 2, misses: 1, evictions: 1 });
  });

  test('bad input is refused, and writes nothing', async () => {
    const node = openNode();
    for (const options of [{ max: 0 }, { max: 1.5 }, { maxBytes: '1' }, { ttl: 5 }, { staleMs: -1 }, 5])
      expect(() => node.cache('bad', options)).toThrow(coded('INVALID_OPTION'));
    const cache = node.cache('pages', { max: 5 });
    expect(() => node.cache('pages', { max: 6 })).toThrow(coded('INVALID_OPTION'));
    expect(() => node.table('pages')).toThrow(coded('TYPE_MISMATCH'));
    for (const call of ['get', 'peek', 'has', 'delete', 'expiresAt'])
      expect(() => cache[call]({})).toThrow(coded('INVALID_KEY'));
    expect(() => cache.set('a', () => {})).toThrow(coded('INVALID_VALUE'));
    expect(() => cache.set('a', 1, { ttlMs: 0 })).toThrow(coded('INVALID_OPTION'));
    await expect(cache.fetch('a')).rejects.toEqual(coded('INVALID_OPTION'));
    await expect(cache.fetch('a', () => 1, { ttl: 1 })).rejects.toEqual(coded('INVALID_OPTION'));
    await expect(cache.fetch(null, () => 1)).rejects.toEqual(coded('INVALID_KEY'));
    expect(cache.size).toBe(0);
  });

  test('a closed node refuses every call', async () => {
    const node = openNode();
    const cache = node.cache('pages').set('a', 1);
    await node.close();
    for (const call of ['get', 'has', 'delete', 'clear']) expect(() => cache[call]('a')).toThrow(coded('CLOSED'));
    expect(() => cache.set('a', 1)).toThrow(coded('CLOSED'));
    await expect(cache.fetch('a', () => 1)).rejects.toEqual(coded('CLOSED'));
  });

  test('dataDir brings back the rows that were held, and not those that were evicted', async () => {
    const dataDir = scratchFolder();
    const first = openNode({ dataDir });
    const cache = first.cache('pages', { max: 2 }).set('a', 1).set('b', 2);
    cache.get('a');
    cache.set('c', 3);
    await first.close();
    expect(keysOf(openNode({ dataDir }).cache('pages', { max: 10 }))).toEqual(['a', 'c']);
  });
});

describe('on several nodes', () => {
  test('each node evicts by its own reads and its own bound', async () => {
    const nodes = await startCluster(3);
    const [a, b, c] = nodes.map((node, index) => node.cache('pages', { max: [2, 2, 10][index] }));
    a.set('x', 1).set('y', 2);
    await settled(...nodes);
    b.get('x');
    a.set('z', 3);
    await settled(...nodes);
    expect([a, b, c].map(keysOf)).toEqual([
      ['y', 'z'],
      ['x', 'z'],
      ['x', 'y', 'z'],
    ]);
  });

  test('catching up and reconnecting never refill what was evicted', async () => {
    const network = await startNetwork(2);
    const { nodes } = network;
    const [large, small] = nodes.map((node, index) => node.cache('pages', { max: [100, 5][index] }));
    for (let key = 0; key < 100; key++) large.set(key, 'old').set(key, 'new');
    await settled(...nodes);
    const before = [keysOf(small), statsOf(nodes[1], 'pages').evictions];

    for (let round = 0; round < 2; round++) {
      await isolate(network, nodes[0]);
      await network.heal();
      await settled(...nodes);
    }
    expect([keysOf(small), statsOf(nodes[1], 'pages').evictions]).toEqual(before);
    expect([large.size, small.size]).toEqual([100, 5]);
  });

  test('a node that has not opened the cache keeps to the bound that travels with it', async () => {
    const [a, b] = await startCluster(2);
    const cache = a.cache('pages', { max: 3 });
    for (let key = 0; key < 20; key++) cache.set(key, key);
    await settled(a, b);
    expect(b.tables()).toEqual([{ name: 'pages', type: 'cache', size: 3 }]);
    const late = await startNode({ peers: [b.address] });
    expect(keysOf(late.cache('pages'))).toEqual([17, 18, 19]);
  });

  test('a delete reaches a node that holds the row from one that evicted it', async () => {
    const nodes = await startCluster(2);
    const [small, large] = nodes.map((node, index) => node.cache('pages', { max: [1, 10][index] }));
    small.set('x', 1).set('y', 2);
    await settled(...nodes);
    expect([small.delete('x'), large.has('x')]).toEqual([false, true]);
    await eventually(() => expect(large.has('x')).toBe(false));
  });

  test.each([
    ['held', []],
    ['had evicted', ['filler']],
  ])(
    'a node that missed an overwrite drops the old row, which the writer %s, though the new one is evicted',
    async (_, fillers) => {
      const network = await startNetwork(2);
      const { nodes } = network;
      const [small, large] = nodes.map((node, index) => node.cache('pages', { max: [1, 10][index] }));
      for (const key of ['x', ...fillers]) small.set(key, 'old');
      await settled(...nodes);
      await isolate(network, nodes[0]);
      small.set('x', 'new').set('y', 2);
      await network.heal();
      await settled(...nodes);
      expect(keysOf(large)).toEqual([...fillers, 'y']);
    },
  );

  test('a node keeps its rows through a long partition in which the other evicts everything', async () => {
    const network = await startNetwork(2);
    const { nodes } = network;
    const [small, large] = nodes.map((node, index) => node.cache('pages', { max: [1, 10][index] }));
    small.set('x', 1);
    await settled(...nodes);
    await isolate(network, nodes[0]);
    // More evictions than a cache has room for tombstones.
    for (let key = 0; key <= 12_000; key++) small.set(key, true);
    await network.heal();
    await settled(...nodes);
    expect(keysOf(large)).toEqual([12_000, 'x']);
  });
});
