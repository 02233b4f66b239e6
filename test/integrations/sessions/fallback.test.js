import { promisify } from 'node:util';
import { MemoryStore } from 'express-session';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { openNode } from '../../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, STORES, setting, settle, startApp, startApps, sweep } from './apps.js';
import { Browser } from './browser.js';

/** Like Redis, it holds JSON for as long as the live cookie, or Koa, says. */
function oldStore(framework) {
  const texts = new Map();
  const deadlines = new Map();
  const renew = (id, { cookie }, ms) =>
    void deadlines.set(id, framework === 'koa' ? Date.now() + ms : Number(cookie.expires ?? Infinity));
  const calls = {
    get: (id) => (deadlines.get(id) <= Date.now() ? null : JSON.parse(texts.get(id) ?? 'null')),
    set: (id, session, ms) => texts.set(id, JSON.stringify(session)) && renew(id, session, ms),
    touch: renew,
    destroy: (id) => void texts.delete(id),
    all: () => Array.from(texts, ([id, text]) => ({ ...JSON.parse(text), id })),
  };
  const store = Object.assign(new MemoryStore(), { texts, deadlines });
  for (const [name, call] of Object.entries(calls)) {
    const byCallback = (...values) => setImmediate(values.at(-1), null, call(...values));
    store[name] = vi.fn(framework === 'koa' ? async (...values) => call(...values) : byCallback);
  }
  store.compareAndSet = (id, generation, session, callback) => {
    const held = calls.get(id);
    if (held && (held.__fastifySessionMetadata?.generation ?? id) === generation) store.set(id, session, callback);
    else callback(Object.assign(new Error('It has changed.'), { code: 'ENOENT' }));
  };
  return store;
}

/** Holds back the next call of the old store: its answer if `late` is 'answer', or else the call itself. */
function delayNext(framework, fallback, name, late) {
  const real = fallback[name];
  const call = (...values) => (framework === 'koa' ? real(...values) : promisify(real)(...values.slice(0, -1)));
  return new Promise((reached) => {
    fallback[name] = async (...values) => {
      fallback[name] = real;
      const early = late === 'answer' && call(...values);
      await new Promise((resume) => reached(resume));
      const result = await (early || call(...values));
      return framework === 'koa' ? result : values.at(-1)(null, result);
    };
  });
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
  test('processes on either store serve the same sessions, whichever made or changed them', async () => {
    const { before, a, b, ann } = await start(framework);
    const pages = await Promise.all([a.read(ann), a.read(ann), b.read(ann)]);
    expect(pages).toEqual(Array(3).fill({ user: 'ann', cart: 0 }));
    const cyd = new Browser();
    await a.set(cyd, { user: 'cyd' });
    for (const [cart, app] of [b, before, a, before, before, b].entries()) {
      for (const [user, browser] of Object.entries({ ann, cyd })) {
        await app.set(browser, { cart });
        for (const other of [before, a, b]) expect(await other.read(browser)).toEqual({ user, cart });
      }
    }
  });

  test.each([
    ['a logout', ({ logOut }) => logOut(), {}],
    ['a change of user', setting({ user: 'eve' }), { user: 'eve', cart: 0 }],
  ])('%s on the old store is not undone by a slow request here', async (_, action, expected) => {
    const { before, a, b, ann } = await start(framework);
    const finish = await a.begin(ann);
    await before.run(ann.copy(), action);
    await finish(setting({ cart: 1 }));
    for (const app of [before, a, b]) expect(await app.read(ann.copy())).toEqual(expected);
  });

  test('renewals on either store keep the session on the other', async () => {
    const { pass, before, a, b, ann } = await start(framework);
    for (const app of [a, b, a, before, before, before, b, a, before]) {
      pass(40 * MINUTE);
      expect(await app.read(ann)).toEqual({ user: 'ann', cart: 0 });
    }
  });

  test.each(['here', 'there'])('a lifetime that is cut %s ends the session on both', async (where) => {
    const { pass, before, a, b, ann } = await start(framework);
    await a.read(ann);
    const [cutter, other] = where === 'here' ? [a, before] : [before, a];
    await cutter.run(ann.copy(), (visit) => setting({ cart: 1 })(visit) && visit.setMaxAge(10 * MINUTE));
    expect(await other.read(ann)).toEqual({ user: 'ann', cart: 1 });
    pass(15 * MINUTE);
    for (const app of [before, a, b]) expect(await app.read(ann.copy())).toEqual({});
  });

  test('while the option is being removed, what a process without it does is not taken for a logout, or undone', async () => {
    const { pass, a, b, ann } = await start(framework);
    const after = await startApp(framework, b.node);
    const cyd = new Browser();
    await a.read(ann);
    await after.set(cyd, { user: 'cyd' });
    await after.set(ann, { cart: 1 });
    expect([await a.read(ann), await a.read(cyd)]).toEqual([{ user: 'ann', cart: 1 }, { user: 'cyd' }]);
    for (const app of [after, after, a]) {
      pass(40 * MINUTE);
      expect(await app.read(ann)).toEqual({ user: 'ann', cart: 1 });
      await app.node.flush();
    }
  });

  test('an answer of the old store that a save has overtaken undoes nothing', async () => {
    const { fallback, before, a, b, ann } = await start(framework);
    await a.read(ann);
    const asked = delayNext(framework, fallback, 'get', 'answer');
    const reading = a.read(ann.copy());
    const resume = await asked;
    await b.set(ann, { cart: 1 });
    resume();
    await reading;
    for (const app of [before, a, b]) expect(await app.read(ann)).toEqual({ user: 'ann', cart: 1 });
  });

  test.each([
    ['a later save', setting({ cart: 2 }), { user: 'ann', cart: 2 }],
    ['a logout', ({ logOut }) => logOut(), {}],
  ])('nor does a save that reaches the old store after %s', async (_, action, expected) => {
    const { fallback, before, a, b, ann } = await start(framework);
    await a.read(ann);
    const sent = delayNext(framework, fallback, 'set', 'call');
    const saving = a.set(ann.copy(), { cart: 1 });
    const resume = await sent;
    await b.run(ann.copy(), action);
    resume();
    await saving;
    for (const app of [before, a, b]) expect(await app.read(ann.copy())).toEqual(expected);
  });

  test('a save that the old store failed to take stands here, and reaches it with the next request', async () => {
    const { fallback, before, a, b, ann } = await start(framework);
    await a.read(ann);
    const [id] = await a.store.ids();
    fallback.set.mockImplementationOnce(() => Promise.reject(new Error('The old store is down.')));
    await expect(a.store.set(id, Object.assign(await a.store.get(id), { cart: 1 }))).rejects.toThrow('is down');
    for (const app of [b, before]) expect(await app.read(ann)).toEqual({ user: 'ann', cart: 1 });
  });

  test('destroyWhere finds a login that only the old store knows of', async () => {
    const { before, a, ann } = await start(framework);
    await a.read(ann);
    await before.set(ann, { user: 'eve' });
    expect(await a.store.destroyWhere({ user: 'eve' })).toBe(1);
    for (const app of [before, a]) expect(await app.read(ann.copy())).toEqual({});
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

  test('an adopted session that was evicted does not return as it was before a change', async () => {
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
  const { pass, fallback, a, ann } = await start(framework);
  fallback.deadlines.clear();
  pass(2 * HOUR);
  expect(await a.read(ann)).toEqual(expected);
});

test.each(['touch', 'set'])(
  'a %s in the millisecond of the adoption renews the session in the old store',
  async (call) => {
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => vi.useRealTimers());
    const fallback = oldStore('express');
    const store = new STORES.express({ node: openNode(), fallback });
    const expires = new Date(Date.now() + MINUTE);
    fallback.set('id', { cookie: { originalMaxAge: HOUR, expires }, user: 'ann' }, () => {});
    const session = await store.get('id');
    session.cookie.expires = new Date(Date.now() + HOUR);
    await store[call]('id', session);
    expect(fallback.deadlines.get('id')).toBe(Date.now() + HOUR);
  },
);

test('the old store ends a session whose cookie has no expiry when ttlMs does, and stores that cookie as it is', async () => {
  const pass = movableClock();
  const fallback = oldStore('express');
  const store = new STORES.express({ node: openNode(), fallback, ttlMs: HOUR });
  const session = { cookie: { originalMaxAge: null, expires: null }, user: 'ann' };
  await store.set('id', session);
  expect(JSON.parse(fallback.texts.get('id'))).toEqual(session);
  pass(HOUR + MINUTE);
  expect(await store.get('id')).toBeNull();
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
