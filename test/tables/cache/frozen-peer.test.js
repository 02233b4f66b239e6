import { expect, test } from 'vitest';
import { engineOf } from '../../support/inside.js';
import { eventually, startCluster } from '../../support/nodes.js';
import { startPeerProcess } from '../../support/peer-process.js';

const HOUR = 3_600_000;

test('a frozen peer delays only the first misses, and the others still share their loads', async () => {
  // Neither a heartbeat nor peerWaitMs ends a wait here.
  const patient = { heartbeatMs: HOUR, downAfterMs: 10 * HOUR };
  const nodes = await startCluster(2, patient);
  const { child, id } = await startPeerProcess(nodes, patient);
  const caches = nodes.map((node) => node.cache('pages', { peerWaitMs: HOUR }));
  const loads = [];
  const missAll = (keys) =>
    Promise.all(keys.flatMap((key) => caches.map((cache) => cache.fetch(key, () => loads.push(key) && key))));
  const keys = (from) => Array.from({ length: 40 }, (_, index) => from + index);

  child.kill('SIGSTOP');
  expect(await missAll(keys(0))).toEqual(keys(0).flatMap((key) => [key, key]));
  const sent = () => nodes.map((node) => engineOf(node).mesh.links.get(Number.parseInt(id, 36)));
  expect(sent().map(({ heartbeat }) => heartbeat.stalled)).toEqual([true, true]);
  loads.length = 0;
  await missAll(keys(100));
  expect(loads.sort()).toEqual(keys(100));

  child.kill('SIGCONT');
  await eventually(() => expect(nodes.map((node) => engineOf(node).answeringPeers().length)).toEqual([2, 2]));
});
