import { expect, test } from 'vitest';
import { heldLoader, settled, stopClock } from '../../support/cache-nodes.js';
import { openNode, startCluster } from '../../support/nodes.js';

const [FEWER, MORE] = [{ tags: ['dishes'] }, { tags: ['dishes', 'prices'] }];
const KEYS = Array.from({ length: 8 }, (_, index) => `menu ${index}`);

test.each([FEWER, undefined])('a row cached with %o is loaded again once a later tag is deleted', async (options) => {
  const nodes = await startCluster(2);
  const [earlier, later] = nodes.map((node) => node.cache('menus'));
  const fetchAll = (cache, value, given) => Promise.all(KEYS.map((key) => cache.fetch(key, () => value, given)));
  await fetchAll(earlier, 'old', options);
  await settled(...nodes);
  later.deleteByTag('unrelated');
  expect(await fetchAll(later, 'too soon', MORE)).toEqual(KEYS.map(() => 'old'));
  later.deleteByTag('prices');
  expect(await fetchAll(later, 'new', MORE)).toEqual(KEYS.map(() => 'new'));
  await settled(...nodes);
  expect(await fetchAll(earlier, 'again', MORE)).toEqual(KEYS.map(() => 'new'));
});

test('such a row is not served as stale', async () => {
  const pass = stopClock();
  const cache = openNode().cache('menus', { ttlMs: 1000, staleMs: 5000 }).set('menu', 'old', FEWER);
  cache.deleteByTag('prices');
  pass(1000);
  expect(await cache.fetch('menu', () => 'new', MORE)).toBe('new');
});

test('a fetch does not join a load with fewer tags from before the delete', async () => {
  const cache = openNode().cache('menus');
  const { load, called } = heldLoader();
  const before = cache.fetch('menu', load, FEWER);
  const call = await called(1);
  cache.deleteByTag('prices');
  const after = cache.fetch('menu', () => 'new', MORE);
  call.resolve('old');
  expect([await before, await after, await cache.fetch('menu', load, MORE)]).toEqual(['old', 'new', 'new']);
});
