import { MemoryStore } from 'express-session';
import { describe, expect, test, vi } from 'vitest';
import { startNetwork } from '../support/network.js';
import { openNode } from '../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, STORES, settle, startApp, startApps, sweep } from './apps.js';
import { Browser } from './browser.js';

/** Like Redis, it holds JSON and knows nothing of cookies. */
function oldStore(framework) {
  const texts = new Map();
  const calls = {
    get: (id) => JSON.parse(texts.get(id) ?? 'null'),
    set: (id, session) => void texts.set(id, JSON.stringify(session)),
    destroy: (id) => void texts.delete(id),
    all: () => Array.from(texts, ([id, text]) => ({ ...JSON.parse(text), id })),
  };
  const store = Object.assign(new MemoryStore(), { texts, touch: (_id, _session, done) => done() });
  for (const [name, call] of Object.entries(calls)) {
    const byCallback = (...values) => setImmediate(values.at(-1), null, call(...values));
    store[name] = vi.fn(framework === 'koa' ? async (...values) => call(...values) : byCallback);
  }
  return store;
}

async function start(framework, store) {
  const pass = movableClock();
  const fallback = oldStore(framework);
  const before = await startApp(framework, undefined, { instead: fallback });
  const [ann, bob] = [new Browser(), new Browser()];
  await before.set(ann, { user: 'ann', cart: 0 });
  await before.set(bob, { user: 'bob' });
  const network = await startNetwork(2);
  const [a, b] = await startApps(framework, network.nodes, { store: { fallback, ...store } });
  return { pass, fallback, before, network, a, b, ann, bob };
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test('a session of the old store is read once, and then lives here', async () => {
    const { fallback, before, a, b, ann } = await start(framework);
    const pages = await Promise.all([a.read(ann), a.read(ann), a.read(ann)]);
    expect(pages).toEqual(Array(3).fill({ user: 'ann', cart: 0 }));
    await b.set(ann, { cart: 1 });
    expect(await a.read(ann)).toEqual({ user: 'ann', cart: 1 });
    expect(fallback.get).toHaveBeenCalledTimes(1);
    expect(await before.read(ann)).toEqual({ user: 'ann', cart: 0 });
  });

  test.each([
    ['a logout', ({ logOut }) => logOut()],
    ['regenerate()', ({ regenerate }) => regenerate()],
    ['removing the user', ({ session }) => delete session().user],
    ['an expired cookie', ({ setMaxAge }) => setMaxAge(-1)],
  ])('%s goes to both stores', async (_, action) => {
    const { before, a, b, ann, bob } = await start(framework);
    await a.run(ann.copy(), action);
    for (const app of [before, b]) expect(await app.read(ann.copy())).not.toHaveProperty('user');
    expect(await before.read(bob)).toEqual({ user: 'bob' });
  });

  test('an adopted session that was evicted does not return as the old store has it', async () => {
    const { pass, before, network, a, b } = await start(framework, { max: 1 });
    const guest = new Browser();
    await before.set(guest, { coupon: 'unspent' });
    await a.run(guest, ({ session }) => delete session().coupon);
    await a.set(new Browser(), { cart: 1 });
    pass(30 * MINUTE);
    network.nodes.forEach(sweep);
    for (const app of [a, b]) expect(await app.read(guest.copy())).toEqual({});
  });

  test('destroyWhere and clear reach sessions that were never adopted', async () => {
    const { fallback, a, b, ann, bob } = await start(framework);
    expect(await a.store.destroyWhere({ user: 'ann' })).toBe(1);
    expect([await b.read(ann), fallback.texts.size]).toEqual([{}, 1]);
    await a.store.clear();
    expect([await b.read(bob), fallback.texts.size]).toEqual([{}, 0]);
  });

  test('they say so if the old store cannot list its sessions, and still end those held here', async () => {
    const { fallback, a, ann } = await start(framework);
    fallback.all = undefined;
    await a.read(ann);
    await expect(a.store.destroyWhere({ user: 'ann' })).rejects.toThrow('no all()');
    expect([await a.read(ann), fallback.texts.size]).toEqual([{}, 1]);
  });

  test('a logout during the read of the old store wins', async () => {
    const { fallback, a, b, ann } = await start(framework);
    const [[id, text]] = fallback.texts;
    fallback.get = async (_, done) => {
      await b.store.destroy(id);
      return framework === 'koa' ? JSON.parse(text) : done(null, JSON.parse(text));
    };
    expect(await a.read(ann)).toEqual({});
  });

  test('a second adoption, on the far side of a partition, undoes no change', async () => {
    const { pass, network, a, b, ann } = await start(framework);
    network.cut(a.node);
    await a.set(ann, { cart: 1 });
    pass(MINUTE);
    await b.read(ann);
    await settle(network);
    expect(await b.read(ann)).toEqual({ user: 'ann', cart: 1 });
  });

  test('a session that has expired here is not adopted again', async () => {
    const { pass, a, b, ann } = await start(framework);
    await a.read(ann);
    pass(2 * HOUR);
    sweep(b.node);
    expect(await b.read(ann)).toEqual({});
  });

  test("a failure of the old store is the request's error, and a logout holds here all the same", async () => {
    const { fallback, a, b, ann, bob } = await start(framework);
    await a.read(ann);
    const [id] = await a.store.ids();
    fallback.get = fallback.destroy = () => Promise.reject(new Error('The old store is down.'));
    await expect(a.read(bob)).rejects.toThrow('is down');
    await expect(a.store.destroy(id)).rejects.toThrow('is down');
    expect(await b.read(ann)).toEqual({});
  });
});

test.each([
  ['express', { user: 'ann', cart: 0 }],
  ['fastify', {}],
  ['koa', {}],
])("%s: a cookie's date has passed, but the old store may have renewed the session", async (framework, expected) => {
  const { pass, a, ann } = await start(framework);
  pass(2 * HOUR);
  expect(await a.read(ann)).toEqual(expected);
});

test('a store of files says ENOENT for a session that it lacks, and lists its sessions by id', async () => {
  const fallback = new MemoryStore();
  fallback.set('ann', { user: 'ann' });
  fallback.get = (_, done) => done(Object.assign(new Error('No such file.'), { code: 'ENOENT' }));
  const store = new STORES.express({ node: openNode(), fallback });
  expect(await store.get('unknown')).toBeNull();
  expect(await store.destroyWhere({ user: 'ann' })).toBe(1);
  expect(fallback.sessions).toEqual({});
});
