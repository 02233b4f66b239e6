import { getEventListeners } from 'node:events';
import { expect, test, vi } from 'vitest';
import { Conditions, inQueue } from '../../dist/base/conditions.js';
import { engineOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { openNode, startCluster } from '../support/nodes.js';

const many = (count, make) => Array.from({ length: count }, (_, at) => make(at));

test('a check reads one condition of a queue, however many wait in it', () => {
  const conditions = new Conditions();
  const settled = [];
  let [reached, reads] = [0, 0];
  const condition = (at) => inQueue('queue', () => (++reads && at < reached) || undefined);
  const giveUp = many(1000, (at) => conditions.watch(condition(at), () => settled.push(at), Boolean));
  giveUp[0]();
  [reached, reads] = [3, 0];
  conditions.check();
  expect({ settled, reads }).toEqual({ settled: [1, 2], reads: 3 });
});

test('a thousand callers of catchUp share a few probes, and each gets what the peer held at its call', async () => {
  const [a, b] = await startCluster(2);
  const probe = vi.spyOn(engineOf(a).replicator, 'probe');
  const seen = many(1000, async (at) => {
    b.table('t').set(at, at);
    await a.catchUp();
    return a.table('t').has(at);
  });
  expect(await Promise.all(seen)).toEqual(many(1000, () => true));
  expect(probe.mock.calls.length).toBeLessThan(20);
});

test('a catchUp that waits behind others goes on when they give up', async () => {
  const network = await startNetwork(2, { heartbeatMs: 100_000, downAfterMs: 600_000 });
  const [a] = network.nodes;
  const abort = new AbortController();
  const early = many(50, () => a.catchUp({ signal: abort.signal }).catch(({ code }) => code));
  const last = a.catchUp();
  abort.abort();
  expect(new Set(await Promise.all(early))).toEqual(new Set(['ABORTED']));
  await last;
});

test('waiters that share a signal add one listener to it, and leave none', async () => {
  const cache = openNode().cache('c');
  const { signal } = new AbortController();
  const fetches = many(100, (at) => cache.fetch(at % 2, async () => 1, { signal }));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all(fetches);
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});
