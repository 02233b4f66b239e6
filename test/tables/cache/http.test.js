import express from 'express';
import { Keyv } from 'keyv';
import { KeyvStore } from 'tablemesh/keyv';
import { expect, test } from 'vitest';
import { heldLoader, isolate, requestsArrived, settled } from '../../support/cache-nodes.js';
import { serve } from '../../support/http-server.js';
import { startNetwork } from '../../support/network.js';
import { eventually, startCluster } from '../../support/nodes.js';

/** A site that serves pages through `cache`, and takes requests to invalidate them. */
async function startSite(cache, render) {
  const app = express();
  app.get('/:page', async ({ params }, response) => response.send(await cache.fetch(params.page, render)));
  app.delete('/:page', async ({ params }, response) => response.json(await cache.delete(params.page)));
  app.delete('/', async (_, response) => response.json(await cache.clear()));
  const url = await serve(app);
  return {
    get: async (page) => (await fetch(`${url}/${page}`)).text(),
    delete: (page = '') => fetch(`${url}/${page}`, { method: 'DELETE' }),
  };
}

function throughKeyv(node) {
  const keyv = new Keyv({ store: new KeyvStore({ node }), throwOnErrors: true });
  return {
    clear: () => keyv.clear(),
    async fetch(key, render) {
      if (!(await keyv.has(key))) await keyv.set(key, render(key));
      return keyv.get(key);
    },
  };
}

test.each([
  ['node.cache', (node) => node.cache('pages')],
  ['Keyv', throughKeyv],
])('a node that was cut off during a clear serves none of the old rows after it heals: %s', async (_, open) => {
  const network = await startNetwork(2);
  const { nodes } = network;
  let version = 'old';
  const [a, b] = await Promise.all(nodes.map((node) => startSite(open(node), () => version)));
  const pages = ['from-a', 'from-b', 'from-b-alone'];
  await a.get('from-a');
  await b.get('from-b');
  await settled(...nodes);
  await isolate(network, nodes[1]);
  await b.get('from-b-alone');
  const loadedAt = Date.now();
  await eventually(() => expect(Date.now()).toBeGreaterThan(loadedAt));

  version = 'new';
  await a.delete();
  expect(await Promise.all(pages.map(b.get))).toEqual(['old', 'old', 'old']);
  await network.heal();
  await settled(...nodes);
  expect(await Promise.all(pages.map(b.get))).toEqual(['new', 'new', 'new']);
});

test.each([0, 1, 2])('three nodes miss one key, and node %i deletes it meanwhile: one load, not cached', async (at) => {
  const nodes = await startCluster(3, { heartbeatMs: 20_000, downAfterMs: 100_000 });
  const { load, called, calls } = heldLoader();
  const caches = nodes.map((node) => node.cache('pages', { peerWaitMs: 120_000 }));
  const sites = await Promise.all(caches.map((cache) => startSite(cache, load)));
  const answers = sites.map((site) => site.get('home'));
  await eventually(() => expect(nodes.map((node) => node.stats().tables[0].misses)).toEqual([1, 1, 1]));
  await requestsArrived(...nodes);
  const call = await called(1);

  await sites[at].delete('home');
  await settled(...nodes);
  call.resolve('old');
  expect([await Promise.all(answers), calls.length]).toEqual([['old', 'old', 'old'], 1]);
  await settled(...nodes);
  expect(caches.map(({ size }) => size)).toEqual([0, 0, 0]);

  const next = sites[1].get('home');
  (await called(2)).resolve('new');
  expect(await next).toBe('new');
});
