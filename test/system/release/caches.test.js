import { setTimeout as sleep } from 'node:timers/promises';
import { KeyvStore } from 'tablemesh/keyv';
import { expect, test } from 'vitest';
import { heldLoader } from '../../support/cache-nodes.js';
import { scratchFolder, startNode } from '../../support/nodes.js';
import { startMember } from './members.js';

async function setKeyvRows({ node, load }, from, rows) {
  const store = new (await load('./keyv')).KeyvStore({ node });
  for (let row = from; row < from + rows; row++) await store.set(`row ${row}`, 'released');
  await node.flush();
}

test("the released Keyv store's default bound evicts nothing here, from its folder or from its writes", async () => {
  const dataDir = scratchFolder();
  const first = await startMember('released', { dataDir });
  await first.run(setKeyvRows, 0, 10_000);
  await first.run(({ node }) => node.close());
  const upgraded = await startNode({ dataDir });
  const second = await startMember('released', { peers: [upgraded.address] });
  await second.run(setKeyvRows, 10_000, 50);
  expect(upgraded.tables()[0].size).toBe(10_050);
  const store = new KeyvStore({ node: upgraded });
  await store.set('more', 'present');
  expect([await store.get('row 0'), upgraded.tables()[0].size]).toEqual(['released', 10_051]);
});

test('rows that a released node passed over as expired at a start evict nothing from its folder', async () => {
  const dataDir = scratchFolder();
  const first = await startMember('released', { dataDir });
  await first.run(({ node }) => {
    node.cache('c', { max: 2 }).set('live', 1).set('brief', 2, { ttlMs: 1000 });
    return node.close();
  });
  await sleep(1000);
  const second = await startMember('released', { dataDir });
  await second.run(({ node }) => node.cache('c', { max: 2 }).set('new', 3) && node.close());
  expect([...(await startNode({ dataDir })).cache('c').keys()].sort()).toEqual(['live', 'new']);
});

test("the released cache's default bound overrides no stated one", async () => {
  const app = await startNode();
  const keeper = await startNode({ peers: [app.address] });
  const cache = app.cache('pages', { max: 50_000 });
  for (let key = 0; key < 12_000; key++) cache.set(key, true);
  await app.flush();
  const script = await startMember('released', { peers: [app.address, keeper.address] });
  await script.run(({ node }) => node.cache('pages').delete(11_999) && node.flush());
  expect(keeper.tables()[0].size).toBe(11_999);
});

test('a released node waits for the loads of a present one', async () => {
  const released = await startMember('released', {});
  const present = await startNode({ peers: [released.address] });
  const keys = Array.from({ length: 12 }, (_, index) => `key ${index}`);
  const { load, called, calls } = heldLoader();
  const own = keys.map((key) => present.cache('pages').fetch(key, load));
  await called(keys.length);
  await released.run(({ node }, all) => {
    globalThis.fetches = all.map((key) => node.cache('pages', { peerWaitMs: 60_000 }).fetch(key, () => 'own'));
    return node.catchUp();
  }, keys);
  for (const { key, resolve } of calls) resolve(key);
  expect([await Promise.all(own), await released.run(() => Promise.all(globalThis.fetches))]).toEqual([keys, keys]);
});
