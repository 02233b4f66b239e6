import { describe, expect, test } from 'vitest';
import { settled } from '../../support/cache-nodes.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const sizesOn = (...nodes) => nodes.map((node) => node.tables()[0].size);

function fill(cache, rows, from = 0) {
  for (let key = from; key < from + rows; key++) cache.set(key, true);
  return cache;
}

describe('a default never overrides a stated bound', () => {
  test.each([{ max: 50_000 }, { maxBytes: 1e8 }, { max: Infinity }])(
    'a script that opens a cache of %o with no options costs no node a row',
    async (bounds) => {
      const [app, keeper] = await startCluster(2);
      fill(app.cache('pages', bounds), 12_000);
      await settled(app, keeper);
      const script = await startNode({ peers: [app.address, keeper.address] });
      script.cache('pages').delete(0);
      await settled(app, keeper, script);
      expect(sizesOn(app, keeper, script)).toEqual([11_999, 11_999, 11_999]);
    },
  );

  test('a node that opened the cache first, with no bound, takes the stated one and passes it on', async () => {
    const [early, app, keeper] = await startCluster(3);
    const cache = fill(early.cache('pages'), 20);
    await settled(early, app, keeper);
    app.cache('pages', { max: 5 }).set('stated', true);
    await settled(early, app, keeper);
    await Promise.all([app.close(), keeper.close()]);
    const late = await startNode({ peers: [early.address] });
    fill(cache, 20, 100);
    await settled(early, late);
    expect(sizesOn(early, late)).toEqual([5, 5]);
  });

  test('a stated max of 10,000 is not taken for the default', async () => {
    const [app, keeper, next] = await startCluster(3);
    fill(app.cache('pages', { max: 50_000 }), 12_000);
    await settled(app, keeper, next);
    next.cache('pages', { max: 10_000 }).set('stated', true);
    await settled(app, keeper, next);
    expect(sizesOn(app, keeper, next)).toEqual([12_001, 10_000, 10_000]);
  });

  test('a script that opens the folder of an app keeps its rows', async () => {
    const dataDir = scratchFolder();
    const app = openNode({ dataDir });
    fill(app.cache('pages', { max: 50_000 }), 12_000);
    await app.close();
    expect(openNode({ dataDir }).cache('pages').size).toBe(12_000);
  });

  test('with none stated, a node that never opened the cache keeps 10,000 rows', async () => {
    const [app, keeper] = await startCluster(2);
    fill(app.cache('pages'), 10_050);
    await settled(app, keeper);
    expect(sizesOn(app, keeper)).toEqual([10_000, 10_000]);
  });

  test('a cache that is dropped and opened with other options gives up its bound', () => {
    const node = openNode();
    fill(node.cache('pages', { max: 2 }), 5);
    node.drop('pages');
    expect(fill(node.cache('pages', { ttlMs: 60_000 }), 5).size).toBe(5);
  });

  test('max: Infinity contradicts an earlier call that gave none', () => {
    const node = openNode();
    node.cache('pages');
    expect(() => node.cache('pages', { max: Infinity })).toThrow('another max');
  });
});

test.each([
  ['its log', false],
  ['a snapshot', true],
])('the order of use survives a close, and a start from %s', async (_, compacts) => {
  const dataDir = scratchFolder();
  const reopened = async (use) => {
    const node = openNode({ dataDir });
    const result = await use(node.cache('pages', { max: 1000 }), node);
    await node.close();
    return result;
  };
  const oldest = Array.from({ length: 100 }, (_, key) => key);
  await reopened(async (cache, node) => {
    fill(cache, 1000);
    if (compacts) {
      node.table('ballast').set('large', 'x'.repeat(9 * 2 ** 20));
      await eventually(() => expect(node.stats().disk.snapshotBytes).toBeGreaterThan(0));
    }
    for (const key of oldest) cache.get(key);
  });
  await reopened(() => {});
  const kept = await reopened((cache) => [...fill(cache, 900, 1000).keys()].filter((key) => key < 1000));
  expect(kept).toEqual(oldest);
});

test('a node that restarted since it evicted a row still ends it, by an overwrite that is evicted too', async () => {
  const [writing, away] = [{ dataDir: scratchFolder() }, { dataDir: scratchFolder() }];
  const first = await startCluster(2, (index) => [writing, away][index]);
  first[1].cache('pages', { max: 10 });
  first[0].cache('pages', { max: 1 }).set('x', 'old').set('filler', 1);
  await settled(...first);
  await first[1].close();
  await first[0].close();
  const writer = await startNode(writing);
  writer.cache('pages', { max: 1 }).set('x', 'new').set('y', 2);
  const returned = openNode({ ...away, secret: SECRET, listen: '127.0.0.1:0', peers: [writer.address] });
  const large = returned.cache('pages', { max: 10 });
  await settled(writer, returned);
  expect([...large.keys()].sort()).toEqual(['filler', 'y']);
});
