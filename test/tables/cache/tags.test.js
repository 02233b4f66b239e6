import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { heldLoader, isolate, requestsArrived, settled, statsOf } from '../../support/cache-nodes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const keysOf = (node) => [...node.cache('pages').keys()].sort();
const coded = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });

test('a cache with tags does what a Map and a scan would, whatever the calls', () => {
  const [key, tag] = [fc.nat(7), fc.constantFrom('a', 'b', 'c', 'ü'.repeat(5000))];
  const call = fc.oneof(
    { weight: 6, arbitrary: fc.tuple(fc.constant('set'), key, fc.array(tag, { maxLength: 3 })) },
    { weight: 2, arbitrary: fc.tuple(fc.constant('deleteByTag'), tag) },
    fc.tuple(fc.constantFrom('delete', 'clear'), key),
  );
  const node = openNode();
  let made = 0;
  fc.assert(
    fc.property(fc.array(call, { maxLength: 60, size: 'max' }), (calls) => {
      const cache = node.cache(`cache ${made++}`);
      const model = new Map();
      for (const [name, subject, tags] of calls) {
        cache[name](subject, tags, { tags });
        if (name === 'set') model.set(subject, tags);
        else if (name === 'deleteByTag') for (const [held, its] of model) its.includes(subject) && model.delete(held);
        else model[name](subject);
        expect([[...cache], cache.size]).toEqual([[...model], model.size]);
      }
    }),
  );
});

test('deleteByTag reaches every node, one that never opened the cache too, and counts as no eviction', async () => {
  const [a, b, c] = await startCluster(3);
  a.cache('pages')
    .set('tea', 1, { tags: ['prices'] })
    .set('about', 2, { tags: ['texts'] })
    .set('plain', 3);
  a.cache('other').set('tea', 1, { tags: ['prices'] });
  await b.cache('pages').fetch('offers', () => 4, { tags: ['texts', 'prices'] });
  await settled(a, b, c);
  b.cache('pages').deleteByTag('prices');
  await settled(a, b, c);
  expect(statsOf(c, 'pages')).toMatchObject({ rows: 2, evictions: 0 });
  expect([a, b, c].map(keysOf)).toEqual(Array(3).fill(['about', 'plain']));
  expect(c.cache('other').get('tea')).toBe(1);
  a.cache('pages').set('tea', 5, { tags: ['prices'] });
  await settled(a, b, c);
  expect(c.cache('pages').get('tea')).toBe(5);
});

test.each([
  ['a few other tags', 10],
  ['more tags than are remembered', 110_000],
])("a cut-off node's rows go once it is back, long after the tombstones and %s", async (_, others) => {
  const network = await startNetwork(3, { tombstoneMs: 100, downAfterMs: 60_000 });
  const [a, b, c] = network.nodes;
  for (const node of network.nodes) node.cache('pages', { max: 5 });
  a.cache('pages').set('shared', 1, { tags: ['prices'] });
  await settled(a, b, c);
  await isolate(network, c);
  c.cache('pages')
    .set('late', 2, { tags: ['prices'] })
    .set('untagged', 3);
  const writtenAt = Date.now();
  await eventually(() => expect(Date.now()).toBeGreaterThan(writtenAt));
  a.cache('pages').deleteByTag('prices');
  for (let at = 0; at < others; at++) a.cache('pages').deleteByTag(`other ${at}`);
  a.cache('pages').set('new', 4, { tags: ['prices'] });
  await settled(a, b);
  await network.heal();
  await settled(a, b, c);
  expect([a, b, c].map(keysOf)).toEqual(Array(3).fill(['new', 'untagged']));
  for (const node of network.nodes) expect(statsOf(node, 'tablemesh:live:tags:pages').rows).toBeLessThan(100_000);
});

test('a row that a deleted one had overwritten does not stay on a node that missed both', async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  a.cache('pages').set('tea', 'old');
  await settled(a, b);
  await isolate(network, b);
  a.cache('pages')
    .set('tea', 'new', { tags: ['prices'] })
    .deleteByTag('prices');
  await network.heal();
  await settled(a, b);
  expect([a, b].map(keysOf)).toEqual([[], []]);
});

test('a load under way answers its waiters and is not cached, and no later fetch joins it, on any node', async () => {
  const nodes = await startCluster(3);
  const [a, b, c] = nodes.map((node) => node.cache('pages', { peerWaitMs: 60_000 }));
  const { load, called } = heldLoader();
  const tagged = { tags: ['prices'] };
  for (const [turn, later] of [a, b, c].entries()) {
    const key = `tea ${turn}`;
    const early = a.fetch(key, load, tagged);
    const first = await called(2 * turn + 1);
    b.deleteByTag('prices');
    await settled(...nodes);
    const late = later.fetch(key, load, tagged);
    const second = await called(2 * turn + 2);
    first.resolve('old');
    expect(await early).toBe('old');
    await requestsArrived(...nodes);
    await settled(...nodes);
    expect([a, b, c].map((cache) => cache.get(key))).toEqual([undefined, undefined, undefined]);
    second.resolve('new');
    expect(await late).toBe('new');
    await settled(...nodes);
    expect([a, b, c].map((cache) => cache.get(key))).toEqual(['new', 'new', 'new']);
  }
});

test('tags and their deletes outlast a restart, and tags a join and a dump', async () => {
  const [dataDir, file] = [scratchFolder(), join(scratchFolder(), 'dump')];
  const first = await startNode({ dataDir });
  for (const key of ['gone', 'kept', 'tea']) first.cache('pages').set(key, 1, { tags: [key] });
  first.cache('pages').deleteByTag('gone');
  await first.dump(file);
  await first.close();
  const restarted = await startNode({ dataDir });
  const joiner = await startNode({ peers: [restarted.address] });
  const restored = openNode();
  await restored.restore(file);
  for (const node of [restarted, joiner, restored]) expect(keysOf(node)).toEqual(['kept', 'tea']);
  for (const node of [joiner, restored]) node.cache('pages').deleteByTag('tea');
  await settled(restarted, joiner);
  for (const node of [restarted, joiner, restored]) expect(keysOf(node)).toEqual(['kept']);
});

test('a drop frees the deleted tags too', async () => {
  const node = openNode();
  node.cache('pages').deleteByTag('prices');
  await node.drop('pages');
  expect(node.stats().tables).toEqual([]);
  node.cache('pages').set('tea', 1, { tags: ['prices'] });
  expect(keysOf(node)).toEqual(['tea']);
});

test('bad tags are refused, and change nothing', async () => {
  const node = openNode();
  const cache = node.cache('pages').set('tea', 1);
  for (const tags of ['prices', [''], [7], Array(2), Array(4097).fill('a')]) {
    expect(() => cache.set('tea', 2, { tags })).toThrow(coded('INVALID_OPTION', 'tags'));
    await expect(cache.fetch('tea', () => 2, { tags })).rejects.toEqual(coded('INVALID_OPTION', 'tags'));
  }
  expect(() => cache.deleteByTag(['prices'])).toThrow(coded('INVALID_OPTION', 'the tag'));
  expect(() => node.cache('n'.repeat(236)).deleteByTag('a')).toThrow(coded('LIMIT_EXCEEDED', '235'));
  expect(cache.get('tea')).toBe(1);
});
