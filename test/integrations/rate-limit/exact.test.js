import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { expect, test, vi } from 'vitest';
import { settled } from '../../support/cache-nodes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, linked, openNode, SECRET, startCluster } from '../../support/nodes.js';

/** Enough that each node counts some of them. */
const CLIENTS = Array.from({ length: 30 }, (_, at) => `client ${at}`);
const upTo = (count) => Array.from({ length: count }, (_, at) => at + 1);

function storeOf(node, options) {
  const store = new RateLimitStore({ node, ...options });
  store.init({ windowMs: 600_000 });
  return store;
}

/** Hits every client, and keeps the totals that the hits were given. */
function tally() {
  const totals = CLIENTS.map(() => []);
  const hit = (store) =>
    Promise.all(CLIENTS.map(async (client, at) => totals[at].push((await store.increment(client)).totalHits)));
  return {
    burst: (stores, times = 1) => Promise.all(upTo(times).flatMap(() => stores.map(hit))),
    /** No total was given twice, and none was skipped. */
    expectExact() {
      for (const given of totals) expect(given.toSorted((one, other) => one - other)).toEqual(upTo(totals[0].length));
    },
  };
}

const totalsOf = (store) => Promise.all(CLIENTS.map(async (client) => (await store.get(client))?.totalHits));

test('a burst on three nodes is counted one hit after another, from the first moment of their stores', async () => {
  const { burst, expectExact } = tally();
  await burst(
    (await startCluster(3)).map((node) => storeOf(node)),
    60,
  );
  expectExact();
});

test('members with no store count nothing, and one with a store counts before its own first request', async () => {
  const nodes = await startCluster(5);
  const [first, second, idle] = nodes.slice(0, 3).map((node) => storeOf(node));
  const { burst, expectExact } = tally();
  await burst([first, second], 5);
  await burst([first, second, idle, storeOf(nodes[3])], 5);
  expectExact();
});

test('the count stays exact while nodes join and leave under traffic', async () => {
  const nodes = await startCluster(2);
  const stores = nodes.map((node) => storeOf(node));
  const { burst, expectExact } = tally();
  let isOver = false;
  const traffic = stores.map(async (store) => {
    while (!isOver) await Promise.all([burst([store]), new Promise(setImmediate)]);
  });
  for (let round = 0; round < 4; round++) {
    const node = openNode({ secret: SECRET, peers: [nodes[0].address] });
    const store = storeOf(node);
    await burst([store], 2);
    await linked(...nodes, node);
    await burst([store], 2);
    await node.close();
    await burst(stores);
  }
  isOver = true;
  await Promise.all(traffic);
  expectExact();
});

test('the hits of one turn share one request to each other node, which passes none on', async () => {
  const nodes = await startCluster(3);
  const stores = nodes.map((node) => storeOf(node));
  const { burst, expectExact } = tally();
  await burst(stores);
  const requests = nodes.map(({ channels }) => vi.spyOn(channels, 'request'));
  await burst([stores[0]], 10);
  expect(requests.map(({ mock }) => mock.calls.map(([name]) => name).sort())).toEqual([['b', 'c'], [], []]);
  expectExact();
});

test('a decrement and a reset show at once on every node', async () => {
  const [a, b, c] = (await startCluster(3)).map((node) => storeOf(node));
  for (const client of CLIENTS) {
    await Promise.all([a, b, c].map((store) => store.increment(client)));
    await a.decrement(client);
    expect((await b.increment(client)).totalHits).toBe(3);
    await Promise.all([a, b, c, a, b].map((store) => store.decrement(client)));
    expect((await c.increment(client)).totalHits).toBe(1);
    await a.resetKey(client);
    expect([await b.get(client), (await c.increment(client)).totalHits]).toEqual([undefined, 1]);
  }
  await a.resetAll();
  expect(await totalsOf(b)).toEqual(CLIENTS.map(() => undefined));
});

test('the others stay exact without a node that answers late, and what it counted too is taken back', async () => {
  const network = await startNetwork(3, { heartbeatMs: 5000, downAfterMs: 60_000 });
  const { nodes } = network;
  const stores = nodes.map((node) => storeOf(node));
  const { burst, expectExact } = tally();
  await burst(stores);
  const requests = vi.spyOn(nodes[0].channels, 'request');
  network.slow(3000, nodes[2]);
  await burst(stores.slice(0, 2), 2);
  requests.mockClear();
  await burst(stores.slice(0, 2), 2);
  expectExact();
  expect(requests.mock.calls.map(([name]) => name)).not.toContain('c');

  network.slow(0, nodes[2]);
  await settled(...nodes);
  await eventually(async () => {
    await settled(...nodes);
    for (const store of stores) expect(await totalsOf(store)).toEqual(CLIENTS.map(() => 11));
  });
});

test('with exact: false a hit asks nobody, and is counted by the stores that do', async () => {
  const nodes = await startCluster(2);
  const [quick, exact] = [storeOf(nodes[0], { exact: false }), storeOf(nodes[1])];
  const requests = vi.spyOn(nodes[0].channels, 'request');
  const { burst, expectExact } = tally();
  for (const store of [quick, exact, quick]) {
    await burst([store], 2);
    await settled(...nodes);
  }
  expectExact();
  expect(requests).not.toHaveBeenCalled();
  expect(() => storeOf(nodes[0], { exact: false, atomic: { setNew() {} } })).toThrow('atomic is always exact');
});

test.each([
  ['nonsense', () => 'what?'],
  ['an error', () => Promise.reject(new Error('No.'))],
])('a peer that answers with %s fails no request', async (_, answer) => {
  const [node, odd] = await startCluster(2);
  odd.channels.handle('tablemesh:rate-limit:hello', () => true);
  const asked = vi.fn(answer);
  odd.channels.handle('tablemesh:rate-limit:count', asked);
  const { burst, expectExact } = tally();
  await burst([storeOf(node)], 2);
  expect(asked).toHaveBeenCalled();
  expectExact();
});
