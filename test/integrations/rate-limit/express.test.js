import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { Atomic } from 'tablemesh/atomic';
import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { expect, test } from 'vitest';
import { isolate, settled, stopClock } from '../../support/cache-nodes.js';
import { serve } from '../../support/http-server.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, SECRET, startCluster, startNode } from '../../support/nodes.js';

const WINDOW_MS = 60_000;
const coded = (code) => expect.objectContaining({ name: 'TablemeshError', code });

/** An app that allows 3 requests a window for each `x-client`. `complaints` are those of the limiter's own checks. */
async function startApp(node, options) {
  const logger = recordingLogger();
  const store = new RateLimitStore({ node });
  const keyGenerator = (request) => request.get('x-client');
  const limiter = rateLimit({ windowMs: WINDOW_MS, limit: 3, store, keyGenerator, logger, ...options });
  const app = express().use(limiter);
  app.get('/:status', (request, response) => response.sendStatus(Number(request.params.status)));
  app.use((error, _request, response, _next) => response.status(500).send(error.code));
  const url = await serve(app);
  const request = (client = 'ann', status = 200) => fetch(`${url}/${status}`, { headers: { 'x-client': client } });
  const statuses = async (count, client) => {
    const seen = [];
    while (seen.length < count) seen.push((await request(client)).status);
    return seen;
  };
  return { request, statuses, limiter, store, complaints: logger.lines };
}

const startApps = (nodes, options) => Promise.all(nodes.map((node) => startApp(node, options)));

test('three nodes share one limit for each client, and one time of reset', async () => {
  stopClock();
  const nodes = await startCluster(3);
  const apps = await startApps(nodes);
  const answers = [];
  for (const app of [...apps, apps[0]]) {
    const { status, headers } = await app.request();
    answers.push([status, headers.get('x-ratelimit-remaining'), Number(headers.get('x-ratelimit-reset'))]);
    await settled(...nodes);
  }
  const reset = Math.ceil((Date.now() + WINDOW_MS) / 1000);
  expect(answers).toEqual([
    [200, '2', reset],
    [200, '1', reset],
    [200, '0', reset],
    [429, '0', reset],
  ]);
  expect(await apps[1].statuses(1, 'bob')).toEqual([200]);
  expect(await apps[2].limiter.getKey('ann')).toEqual({ totalHits: 4, resetTime: new Date(Date.now() + WINDOW_MS) });
  expect(await apps[2].limiter.getKey('nobody')).toBeUndefined();
  expect(apps.flatMap(({ complaints }) => complaints)).toEqual([]);
});

test('the window resets under steady traffic on every node', async () => {
  const pass = stopClock();
  const nodes = await startCluster(3);
  const apps = await startApps(nodes);
  const statuses = [];
  for (let turn = 0; turn < 15; turn++) {
    statuses.push(...(await apps[turn % 3].statuses(1)));
    await settled(...nodes);
    pass(WINDOW_MS / 5);
  }
  const window = [200, 200, 200, 429, 429];
  expect(statuses).toEqual([...window, ...window, ...window]);
});

test('each side of a partition allows what was left of the limit, and no more once it heals', async () => {
  const network = await startNetwork(2);
  const { nodes } = network;
  const [a, b] = await startApps(nodes);
  await a.request();
  await settled(...nodes);
  await isolate(network, nodes[0]);
  expect([await a.statuses(3), await b.statuses(2)]).toEqual([
    [200, 200, 429],
    [200, 200],
  ]);
  await network.heal();
  await settled(...nodes);
  expect([await b.statuses(1), (await b.limiter.getKey('ann')).totalHits]).toEqual([[429], 7]);
});

test('a node that joins later knows the counts before it answers', async () => {
  const first = await startNode();
  await (await startApp(first)).statuses(3);
  const late = new RateLimitStore({ node: openNode({ secret: SECRET, peers: [first.address] }) });
  late.init({ windowMs: WINDOW_MS });
  expect((await late.increment('ann')).totalHits).toBe(4);
});

test('resetKey and resetAll reach every node', async () => {
  const nodes = await startCluster(2);
  const [a, b] = await startApps(nodes);
  for (const client of ['ann', 'bob']) await a.statuses(3, client);
  await settled(...nodes);
  await b.limiter.resetKey('ann');
  await settled(...nodes);
  expect([await a.statuses(4, 'ann'), await a.statuses(1, 'bob')]).toEqual([[200, 200, 200, 429], [429]]);
  await settled(...nodes);
  await b.store.resetAll();
  await settled(...nodes);
  expect([await a.statuses(1, 'ann'), await a.statuses(1, 'bob')]).toEqual([[200], [200]]);
});

test('skipSuccessfulRequests counts only the failures of all nodes', async () => {
  const nodes = await startCluster(2);
  const [a, b] = await startApps(nodes, { skipSuccessfulRequests: true });
  for (const app of [a, b]) for (const status of [200, 401]) await app.request('ann', status);
  await eventually(async () => {
    await settled(...nodes);
    expect((await a.limiter.getKey('ann')).totalHits).toBe(2);
  });
});

test('a decrement after a reset, or at the same time as one, buys no extra request', async () => {
  const nodes = await startCluster(2);
  const [a, b] = await startApps(nodes);
  await a.store.decrement('ann');
  expect(await a.limiter.getKey('ann')).toBeUndefined();
  await a.statuses(2);
  await settled(...nodes);
  await Promise.all([a.store.decrement('ann'), b.store.resetKey('ann')]);
  await settled(...nodes);
  expect([await b.statuses(4), b.complaints]).toEqual([[200, 200, 200, 429], []]);
});

test('limiters with another prefix or another window count apart', async () => {
  const node = openNode();
  const others = [{}, { windowMs: 2 * WINDOW_MS }, { store: new RateLimitStore({ node, prefix: 'login' }) }];
  for (const options of others) expect(await (await startApp(node, options)).statuses(4)).toEqual([200, 200, 200, 429]);
});

test('a key of any length is limited', async () => {
  const app = await startApp(openNode(), { passOnStoreError: true });
  const long = 'k'.repeat(5000);
  expect([await app.statuses(4, long), await app.statuses(1, `${long}2`)]).toEqual([[200, 200, 200, 429], [200]]);
});

test.each([
  ['missing', 'INVALID_OPTION', async () => undefined],
  ['closed', 'CLOSED', (node) => node.close().then(() => node)],
])("a %s node goes to Express's error handler, or is passed over if the limiter is told to", async (_, code, spoil) => {
  const node = await spoil(openNode());
  const response = await (await startApp(node)).request();
  expect([response.status, await response.text()]).toEqual([500, code]);
  const lenient = await startApp(node, { passOnStoreError: true });
  expect([await lenient.statuses(1), lenient.complaints]).toMatchObject([[200], [{ code }]]);
});

test('bad options throw at once, and a store with no window says so', async () => {
  const node = openNode();
  for (const options of [{ node, windowMs: 1 }, { node, prefix: 5 }, { node, prefix: 'p'.repeat(201) }, { node: 1 }])
    expect(() => new RateLimitStore(options)).toThrow(coded('INVALID_OPTION'));
  await expect(new RateLimitStore({ node }).increment('ann')).rejects.toThrow('Give the store to rateLimit()');
});

test('with atomic, a burst on three nodes gets just the limit, and the other calls are exact too', async () => {
  const nodes = await startCluster(3);
  const stores = nodes.map((node) => new RateLimitStore({ node, atomic: new Atomic(node) }));
  const apps = await Promise.all(nodes.map((node, at) => startApp(node, { store: stores[at], limit: 5 })));
  const answers = await Promise.all(Array.from({ length: 30 }, (_, at) => apps[at % 3].request()));
  expect(answers.filter(({ ok }) => ok)).toHaveLength(5);
  expect(new Set(answers.map(({ headers }) => headers.get('x-ratelimit-reset'))).size).toBe(1);
  await Promise.all([stores[0].decrement('ann'), stores[1].decrement('ann'), stores[1].decrement('nobody')]);
  expect([await stores[2].get('ann'), await stores[2].get('nobody')]).toEqual([
    { totalHits: 28, resetTime: expect.any(Date) },
    undefined,
  ]);
  await stores[0].resetKey('ann');
  expect((await stores[1].increment('ann')).totalHits).toBe(1);
  await stores[2].resetAll();
  expect((await stores[0].increment('ann')).totalHits).toBe(1);
  expect(apps.flatMap(({ complaints }) => complaints)).toEqual([]);
});
