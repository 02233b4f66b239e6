import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { heldLoader, isolate, requestsArrived, settled, statsOf, stopClock } from '../../support/cache-nodes.js';
import { engineOf } from '../../support/inside.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, startCluster, startNode } from '../../support/nodes.js';

const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });
/** Longer than a test may take, so that no node falls back merely because the machine is slow. */
const PATIENT = { peerWaitMs: 120_000 };
const CALM = { heartbeatMs: 20_000, downAfterMs: 100_000 };
/** Enough keys for some to fall to each node. */
const KEYS = Array.from({ length: 12 }, (_, index) => `key ${index}`);

describe('on one node', () => {
  test('concurrent misses share one load, whose result is cached and frozen', async () => {
    const cache = openNode().cache('pages');
    const load = vi.fn(async (key) => ({ key }));
    const pages = await Promise.all([cache.fetch('a', load), cache.fetch('a', load), cache.fetch('b', load)]);
    expect(pages).toEqual([{ key: 'a' }, { key: 'a' }, { key: 'b' }]);
    expect(Object.isFrozen(pages[0])).toBe(true);
    expect(await cache.fetch('a', load)).toEqual({ key: 'a' });
    expect(load).toHaveBeenCalledTimes(2);
  });

  test('null is cached; undefined, a failure and a value that cannot be stored are not', async () => {
    const cache = openNode().cache('pages');
    const failure = new Error('the database is down');
    expect(await cache.fetch('a', () => undefined)).toBeUndefined();
    await expect(cache.fetch('a', () => Promise.reject(failure))).rejects.toBe(failure);
    await expect(cache.fetch('a', () => new URL('http://a'))).rejects.toEqual(coded('INVALID_VALUE'));
    expect(cache.size).toBe(0);
    expect([await cache.fetch('a', () => null), await cache.fetch('a', () => 'again')]).toEqual([null, null]);
  });

  test.each([
    ['delete', (cache) => cache.delete('a'), undefined],
    ['clear', (cache) => cache.clear(), undefined],
    ['set', (cache) => cache.set('a', 'newer'), 'newer'],
    ['set that is then evicted', (cache) => cache.set('a', 'newer').set('b', 1), undefined],
    ['delete among 10,000 more', (cache) => ['a', ...Array(10_001).keys()].map((key) => cache.delete(key)), undefined],
  ])('a %s during a load keeps its result out of the cache', async (_, invalidate, expected) => {
    const cache = openNode().cache('pages', { max: 1 });
    const { load, called } = heldLoader();
    const fetched = cache.fetch('a', load);
    const call = await called(1);
    invalidate(cache);
    call.resolve('old');
    expect([await fetched, cache.get('a')]).toEqual(['old', expected]);
  });

  test('a fetch after a delete does not join the load from before it', async () => {
    const cache = openNode().cache('pages');
    const { load, called } = heldLoader();
    const before = cache.fetch('a', load);
    const first = await called(1);
    cache.delete('a');
    expect(await cache.fetch('a', () => 'new')).toBe('new');
    first.resolve('old');
    expect([await before, cache.get('a')]).toEqual(['old', 'new']);
  });

  test('the loader is aborted only when its last waiter has gone, and what it then gives is dropped', async () => {
    const cache = openNode().cache('pages');
    const { load, called } = heldLoader();
    const controller = new AbortController();
    const patient = cache.fetch('a', load, { signal: controller.signal });
    await expect(cache.fetch('a', load, { timeoutMs: 1 })).rejects.toEqual(coded('TIMEOUT'));
    const call = await called(1);
    expect(call.signal.aborted).toBe(false);
    controller.abort();
    await expect(patient).rejects.toEqual(coded('ABORTED'));
    expect(call.signal.aborted).toBe(true);
    call.resolve('half a page');
    await new Promise(setImmediate);
    expect(cache.has('a')).toBe(false);
  });

  test('closing the node ends every load, those that a delete overtook too', async () => {
    const node = openNode();
    const cache = node.cache('pages');
    const { load, called, calls } = heldLoader();
    const first = cache.fetch('a', load).catch((error) => error);
    await called(1);
    cache.delete('a');
    const second = cache.fetch('a', load).catch((error) => error);
    await called(2);
    await node.close();
    expect(await Promise.all([first, second])).toEqual([coded('CLOSED'), coded('CLOSED')]);
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([true, true]);
  });

  test('a stale row is served while one reload runs, outlives a failed one, and ends after staleMs', async () => {
    const pass = stopClock();
    const logger = recordingLogger();
    const cache = openNode({ logger }).cache('pages', { ttlMs: 1000, staleMs: 5000 }).set('a', 'old');
    const { load, called } = heldLoader();
    expect(cache.expiresAt('a')).toBe(Date.now() + 1000);
    pass(1000);
    expect(cache.get('a')).toBeUndefined();
    expect([await cache.fetch('a', load), await cache.fetch('a', load)]).toEqual(['old', 'old']);
    (await called(1)).reject(new Error('the database is down'));
    await eventually(() => expect(logger.lines).toMatchObject([{ message: 'Could not reload a stale row' }]));

    pass(1000);
    expect(await cache.fetch('a', load)).toBe('old');
    (await called(2)).resolve('new');
    await eventually(() => expect(cache.get('a')).toBe('new'));
    pass(6000);
    expect(await cache.fetch('a', () => 'newest')).toBe('newest');
  });

  test.each([
    ['fails', () => Promise.reject(new Error('the database is down'))],
    ['finds nothing', () => undefined],
  ])('a reload that %s is tried ever more rarely, until the row is written', async (_, outcome) => {
    const pass = stopClock();
    const cache = openNode().cache('pages', { ttlMs: 1000, staleMs: 600_000 }).set('a', 'old');
    const load = vi.fn(outcome);
    const fetchFor = async (times, everyMs) => {
      for (let count = 0; count < times; count++) {
        pass(everyMs);
        expect(await cache.fetch('a', load)).toBe('old');
        await new Promise(setImmediate);
      }
    };
    pass(1000);
    await fetchFor(1500, 10);
    expect(load.mock.calls.length).toBeOneOf([4, 5]);
    load.mockClear();
    await fetchFor(10, 30_000);
    expect(load).toHaveBeenCalledTimes(10);
    cache.set('a', 'old');
    await fetchFor(1, 1000);
    expect(load).toHaveBeenCalledTimes(11);
  });

  test('a load that hangs takes no new fetches after 30 seconds', async () => {
    const cache = openNode().cache('pages');
    const { load, called } = heldLoader();
    cache.fetch('a', load).catch(() => {});
    await called(1);
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 30_000);
    onTestFinished(() => clock.mockRestore());
    expect(await cache.fetch('a', () => 'new', { timeoutMs: 5000 })).toBe('new');
  });

  test('a deleted row is never served as stale', async () => {
    const pass = stopClock();
    const cache = openNode().cache('pages', { ttlMs: 1000, staleMs: 5000 }).set('a', 'old');
    pass(1000);
    cache.delete('a');
    expect(await cache.fetch('a', () => 'new', { ttlMs: 50 })).toBe('new');
    expect(cache.expiresAt('a')).toBe(Date.now() + 50);
  });
});

describe('on several nodes', () => {
  async function startCaches(size, options = PATIENT) {
    const nodes = await startCluster(size, CALM);
    return { nodes, caches: nodes.map((node, index) => node.cache('pages', options[index] ?? options)) };
  }

  test('misses on all nodes share one load a key, and each node then holds the row', async () => {
    const { nodes, caches } = await startCaches(3);
    const load = vi.fn(async (key) => ({ key, at: new Date(5), bytes: Buffer.from('é') }));
    const fetchAndGet = async (cache, key) => [await cache.fetch(key, load), cache.get(key)];
    const results = await Promise.all(KEYS.flatMap((key) => caches.map((cache) => fetchAndGet(cache, key))));
    expect(load).toHaveBeenCalledTimes(KEYS.length);
    const pages = KEYS.map((key) => ({ key, at: new Date(5), bytes: Buffer.from('é') }));
    expect(results).toEqual(pages.flatMap((page) => caches.map(() => [page, page])));
    await settled(...nodes);
    expect(nodes.reduce((sum, node) => sum + statsOf(node, 'pages').writes, 0)).toBe(KEYS.length);
  });

  test('a loader that finds nothing answers every node', async () => {
    const { nodes, caches } = await startCaches(3);
    const { load, called, calls } = heldLoader();
    const fetches = caches.map((cache) => cache.fetch('a', load));
    await requestsArrived(...nodes);
    (await called(1)).resolve(undefined);
    expect([await Promise.all(fetches), calls.length]).toEqual([[undefined, undefined, undefined], 1]);
  });

  test('a failure stays on its node, and one of the others loads for the rest', async () => {
    const { nodes, caches } = await startCaches(3);
    const { load, called, calls } = heldLoader();
    const fetches = caches.map((cache) => cache.fetch('a', load).catch(({ message }) => message));
    await requestsArrived(...nodes);
    (await called(1)).reject(new Error('failed'));
    (await called(2)).resolve('page');
    expect([(await Promise.all(fetches)).sort(), calls.length]).toEqual([['failed', 'page', 'page'], 2]);
  });

  test('a load of six seconds runs once', async () => {
    const { caches } = await startCaches(3, {});
    const load = vi.fn((key) => setTimeout(6000, key));
    const fetches = KEYS.flatMap((key) => caches.map((cache) => cache.fetch(key, load)));
    expect(await Promise.all(fetches)).toEqual(KEYS.flatMap((key) => [key, key, key]));
    expect(load).toHaveBeenCalledTimes(KEYS.length);
  });

  test.each([0, 1])('after peerWaitMs a node loads too, and the row of load %i ends both', async (first) => {
    const { caches } = await startCaches(2, [PATIENT, { peerWaitMs: 50 }]);
    const { load, called, calls } = heldLoader();
    const fetches = [];
    for (const cache of caches) await called(fetches.push(cache.fetch('a', load, { timeoutMs: 10_000 })));
    calls[first].resolve('page');
    expect(await Promise.all(fetches)).toEqual(['page', 'page']);
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([first !== 0, first !== 1]);
  });

  test.each([1, 2])('a set on node %i ends the wait for a load', async (writer) => {
    const { nodes, caches } = await startCaches(3);
    const { load, called, calls } = heldLoader();
    const fetches = [caches[0].fetch('a', load, { timeoutMs: 10_000 })];
    await called(1);
    fetches.push(caches[1].fetch('a', load, { timeoutMs: 10_000 }));
    await requestsArrived(...nodes);
    caches[writer].set('a', 'set');
    expect(await Promise.all(fetches)).toEqual(['set', 'set']);
    expect(calls[0].signal.aborted).toBe(true);
  });

  test("one node's peerWaitMs does not shorten the wait of another", async () => {
    const { nodes, caches } = await startCaches(2, [{ peerWaitMs: 1 }, {}]);
    const { load, called, calls } = heldLoader();
    const fetches = KEYS.map((key) => caches[0].fetch(key, load));
    await called(KEYS.length);
    await requestsArrived(...nodes);
    fetches.push(...KEYS.map((key) => caches[1].fetch(key, () => 'own')));
    await requestsArrived(...nodes);
    for (const { key, resolve } of calls) resolve(key);
    expect(await Promise.all(fetches)).toEqual([...KEYS, ...KEYS]);
  });

  test.each([1, 2])('a node that joins %i others waits for the loads that are under way', async (size) => {
    const { nodes, caches } = await startCaches(size);
    const { load, called, calls } = heldLoader();
    const fetches = KEYS.map((key) => caches[0].fetch(key, load));
    await called(KEYS.length);
    nodes.push(await startNode({ name: 'late', peers: nodes.map(({ address }) => address), ...CALM }));
    fetches.push(...KEYS.map((key) => nodes[size].cache('pages').fetch(key, () => 'own')));
    await requestsArrived(...nodes);
    for (const { key, resolve } of calls) resolve(key);
    expect(await Promise.all(fetches)).toEqual([...KEYS, ...KEYS]);
  });

  test('a load still runs once when the node that looked after its key leaves', async () => {
    const { nodes, caches } = await startCaches(3);
    const { load, called, calls } = heldLoader();
    const fetches = KEYS.map((key) => caches[0].fetch(key, load));
    await called(KEYS.length);
    fetches.push(...KEYS.map((key) => caches[1].fetch(key, () => 'own')));
    await requestsArrived(...nodes);
    await nodes.pop().close();
    await eventually(() => expect(nodes.map((node) => engineOf(node).answeringPeers())).toEqual([['b'], ['a']]));
    await requestsArrived(...nodes);
    await requestsArrived(...nodes);
    for (const { key, resolve } of calls) resolve(key);
    expect(await Promise.all(fetches)).toEqual([...KEYS, ...KEYS]);
  });

  test('the others load as soon as the loading node is gone', async () => {
    const network = await startNetwork(3);
    const [a, b] = network.nodes.map((node) => node.cache('pages', PATIENT));
    const { load, called } = heldLoader();
    for (const key of KEYS) a.fetch(key, load).catch(() => {});
    await called(KEYS.length);
    const fetches = KEYS.map((key) => b.fetch(key, () => 'own'));
    await requestsArrived(...network.nodes);
    await isolate(network, network.nodes[0]);
    expect(await Promise.all(fetches)).toEqual(KEYS.map(() => 'own'));
  });

  test('the others load as soon as the loading node gives up, though its loader ignores the signal', async () => {
    const { nodes, caches } = await startCaches(2);
    const { load, called } = heldLoader();
    const controller = new AbortController();
    caches[0].fetch('a', load, { signal: controller.signal }).catch(() => {});
    await called(1);
    const waiting = caches[1].fetch('a', () => 'own');
    await requestsArrived(...nodes);
    controller.abort();
    expect(await waiting).toBe('own');
  });

  test('a node that deleted the key does not wait for a load from before that', async () => {
    const { nodes, caches } = await startCaches(2);
    const { load, called, calls } = heldLoader();
    const old = KEYS.map((key) => caches[0].fetch(key, load));
    await called(KEYS.length);
    for (const key of KEYS) caches[1].delete(key);
    const fresh = KEYS.map(() => 'new');
    expect(await Promise.all(KEYS.map((key) => caches[1].fetch(key, () => 'new')))).toEqual(fresh);
    await settled(...nodes);
    for (const { resolve } of calls) resolve('old');
    await Promise.all(old);
    await settled(...nodes);
    expect(caches.map((cache) => KEYS.map((key) => cache.get(key)))).toEqual([fresh, fresh]);
  });

  test('a delete that the loading node hears of only afterwards still removes the result', async () => {
    const pass = stopClock();
    const network = await startNetwork(2);
    const [a, b] = network.nodes.map((node) => node.cache('pages'));
    await isolate(network, network.nodes[0]);
    const { load, called } = heldLoader();
    const fetched = a.fetch('a', load);
    const call = await called(1);
    pass(10);
    b.delete('a');
    pass(10);
    call.resolve('old');
    await fetched;
    await network.heal();
    await settled(...network.nodes);
    expect([a.has('a'), b.has('a')]).toEqual([false, false]);
  });

  test('a row that was evicted here comes back with a fetch, with its deadline if another node gave it', async () => {
    const pass = stopClock();
    const { nodes, caches } = await startCaches(2, [{ max: 100 }, { max: 1 }]);
    const [large, small] = caches;
    for (const key of [...KEYS, 'last']) large.set(key, 'first').set(key, 'held', { ttlMs: 5000 });
    const deadline = Date.now() + 5000;
    await settled(...nodes);
    pass(1000);
    const outcomes = new Set();
    for (const key of KEYS) {
      const value = await small.fetch(key, () => 'loaded');
      expect([small.get(key), small.expiresAt(key)]).toEqual([value, value === 'held' ? deadline : undefined]);
      outcomes.add(value);
    }
    expect(outcomes).toEqual(new Set(['held', 'loaded']));
  });

  test('an expired row is loaded once, though only one node has swept it', async () => {
    const pass = stopClock();
    const { nodes, caches } = await startCaches(2);
    caches[0].set('a', 'old', { ttlMs: 1000 });
    await settled(...nodes);
    pass(1000);
    const { load, called, calls } = heldLoader();
    engineOf(nodes[0]).replica.find('cache', 'pages').sweep();
    const fetches = caches.map((cache) => cache.fetch('a', load));
    await requestsArrived(...nodes);
    (await called(1)).resolve('new');
    expect([await Promise.all(fetches), calls.length]).toEqual([['new', 'new'], 1]);
  });

  test('a stale row is reloaded once for all nodes', async () => {
    const pass = stopClock();
    const { nodes, caches } = await startCaches(3, { ...PATIENT, ttlMs: 1000, staleMs: 5000 });
    caches[0].set('a', 'old');
    await settled(...nodes);
    pass(1000);
    const { load, called, calls } = heldLoader();
    expect(await Promise.all(caches.map((cache) => cache.fetch('a', load)))).toEqual(['old', 'old', 'old']);
    await requestsArrived(...nodes);
    (await called(1)).resolve('new');
    await eventually(() => expect(caches.map((cache) => cache.get('a'))).toEqual(['new', 'new', 'new']));
    expect(calls).toHaveLength(1);
  });

  test('a result too large for a message keeps no node waiting', async () => {
    const { nodes, caches } = await startCaches(2);
    const page = 'x'.repeat(16 * 2 ** 20 - 8);
    const { load, called } = heldLoader();
    const first = caches[0].fetch('a', load);
    const call = await called(1);
    const second = caches[1].fetch('a', () => page);
    await requestsArrived(...nodes);
    call.resolve(page);
    expect((await Promise.all([first, second])).map(({ length }) => length)).toEqual([page.length, page.length]);
  });

  test('nonsense from a peer stops no later fetch', async () => {
    const { nodes, caches } = await startCaches(2);
    for (const topic of ['tablemesh:cache:claim', 'tablemesh:cache:release']) {
      for (const nonsense of [undefined, null, 5, { cache: 1n }, { cache: 'pages', key: [], since: 'x', waitMs: 1 }])
        await nodes[0].channels.request('b', topic, nonsense).catch(() => {});
    }
    const endless = { cache: 'pages', key: KEYS[0], id: 1, since: 0, forgotten: 0, waitMs: 1n };
    await expect(nodes[0].channels.request('b', 'tablemesh:cache:claim', endless)).rejects.toEqual(coded('MALFORMED'));
    expect(await Promise.all(KEYS.map((key) => caches[0].fetch(key, () => key)))).toEqual(KEYS);
  });
});
