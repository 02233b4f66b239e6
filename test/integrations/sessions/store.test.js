import { promisify } from 'node:util';
import expressSession from 'express-session';
import { ANY } from 'tablemesh';
import { SessionStore } from 'tablemesh/express-session';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SessionRows } from '../../../dist/tables/sessions/rows.js';
import { hostOf } from '../../support/inside.js';
import { openGate } from '../../support/network.js';
import { eventually, openNode, recordingLogger, SECRET, startCluster, startNode } from '../../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, STORES, sessionStats, setting, startApp } from './apps.js';
import { Browser } from './browser.js';

const withCode = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });
const cookieFor = (ms) => ({ originalMaxAge: ms, expires: new Date(Date.now() + ms).toISOString(), path: '/' });

describe.each(FRAMEWORKS)('%s', (framework) => {
  const Store = STORES[framework];

  test.each([
    ['node', { node: null }],
    ['node', { node: {} }],
    ['client', { client: {} }],
    ['name', { name: '' }],
    ['name', { name: 'n'.repeat(237) }],
    ['ttlMs', { ttlMs: Infinity }],
    ['ttlMs', { ttlMs: '1000' }],
    ['saveWaitMs', { saveWaitMs: -1 }],
    ['missWaitMs', { missWaitMs: Number.NaN }],
    ['readyTimeoutMs', { readyTimeoutMs: 0 }],
  ])('a wrong %s is refused at once, by name (%#)', (name, options) => {
    expect(() => new Store({ node: openNode(), ...options })).toThrow(withCode('INVALID_OPTION', name));
  });

  test('a node in the place of the options is refused, with the call that was meant', () => {
    expect(() => new Store(openNode())).toThrow(withCode('INVALID_OPTION', 'new SessionStore({ node })'));
  });

  test('a pattern with a number that JSON cannot hold is refused, since it would log nobody out', async () => {
    const store = new Store({ node: openNode() });
    await store.set('ann', { passport: { user: 7 } });
    await expect(store.destroyWhere({ userId: Number('7a') })).rejects.toEqual(withCode('INVALID_OPTION', 'NaN'));
    await expect(store.destroyWhere({ passport: { user: 1 / 0 } })).rejects.toEqual(withCode('INVALID_OPTION'));
    expect(await store.destroyWhere({ passport: { user: 7 } })).toBe(1);
  });

  test('a store with no node is an error of the request', async () => {
    const browser = new Browser();
    await (await startApp(framework, openNode())).set(browser, { user: 'ann' });
    const app = await startApp(framework, undefined);
    await expect(app.read(browser)).rejects.toEqual(withCode('INVALID_OPTION', 'has no node'));
    await expect(new Store().destroyWhere({ user: 'ann' })).rejects.toEqual(withCode('INVALID_OPTION', 'has no node'));
  });

  test('a closed node is an error of the request, for a store made before or after', async () => {
    const node = openNode();
    const before = await startApp(framework, node);
    const browser = new Browser();
    await before.set(browser, { user: 'ann' });
    const finish = await before.begin(browser);
    await node.close();
    await finish(setting({ cart: 1 })).catch(() => {});
    await eventually(() => expect(before.errors[0]).toEqual(withCode('CLOSED')));

    for (const app of [before, await startApp(framework, node)]) {
      expect((await app.send(browser)).status).toBe(500);
      expect(app.errors.at(-1)).toEqual(withCode('CLOSED'));
      for (const call of ['all', 'ids', 'length', 'clear', 'destroy']) {
        await expect(call === 'destroy' ? app.store.destroy('id') : app.store[call]()).rejects.toEqual(
          withCode('CLOSED'),
        );
      }
    }
  });

  test('a node that cannot join, or takes too long to, is an error of the request', async () => {
    const browser = new Browser();
    const first = await startApp(framework, await startNode());
    await first.set(browser, { user: 'ann' });
    const refused = await startApp(framework, openNode({ secret: `not ${SECRET}`, peers: [first.node.address] }));
    await expect(refused.read(browser)).rejects.toEqual(withCode('AUTH_FAILED'));

    const nowhere = await openGate();
    onTestFinished(nowhere.close);
    const joining = openNode({ secret: SECRET, peers: [nowhere.address], joinTimeoutMs: HOUR });
    const slow = await startApp(framework, joining, { store: { readyTimeoutMs: 20 } });
    await expect(slow.read(browser)).rejects.toEqual(withCode('TIMEOUT', 'still joining'));
  });

  test('a session that is too large goes to the error handler, and the stored one stays', async () => {
    const app = await startApp(framework, openNode());
    const browser = new Browser();
    await app.set(browser, { user: 'ann' });
    const grow = (visit) => {
      visit.session().upload = 'x'.repeat(17 * 2 ** 20);
      return { redirectTo: app.url };
    };
    await app.send(browser, grow).catch(() => {});
    await eventually(() => expect(app.errors[0]).toEqual(withCode('LIMIT_EXCEEDED')));
    expect(await app.read(browser)).toEqual({ user: 'ann' });
  });

  test('what cannot be stored is refused with its cause, and nothing is written', async () => {
    const store = new Store({ node: openNode() });
    const cycle = {};
    cycle.self = cycle;
    await expect(store.set('id', { user: 'ann', total: 1n })).rejects.toEqual(withCode('INVALID_VALUE', '"total"'));
    await expect(store.set('id', { cycle })).rejects.toEqual(withCode('INVALID_VALUE', '"cycle"'));
    for (const session of [undefined, null, 'text', []]) {
      await expect(store.set('id', session)).rejects.toEqual(withCode('INVALID_VALUE', 'not an object'));
    }
    await expect(store.set(undefined, {})).rejects.toEqual(withCode('INVALID_KEY'));
    await expect(store.destroy(undefined)).rejects.toEqual(withCode('INVALID_KEY'));
    await expect(store.set('k'.repeat(5000), {})).rejects.toEqual(withCode('LIMIT_EXCEEDED'));
    expect(await store.get('k'.repeat(5000))).toBeFalsy();
    expect(await store.length()).toBe(0);
  });

  test('a damaged session counts as absent, is not quoted, and can be destroyed', async () => {
    const logger = recordingLogger();
    const node = openNode({ logger });
    const rows = new SessionRows(hostOf(node).tables.merging('sessions', 'tablemesh:sessions'));
    const fields = ['user', 'cookie', '_expire'].map((name) => [name, '#private"']);
    rows.save('id', new Map(fields), undefined, Date.now() + HOUR);
    const store = new Store({ node });
    expect(await store.get('id')).toBeFalsy();
    expect(await store.all()).toEqual([]);
    await store.destroy('id');
    expect(rows.isDestroyed('id')).toBe(true);
    expect(logger.lines[0].message).toContain('damaged');
    expect(JSON.stringify(logger.lines)).not.toContain('private');
  });

  test('stores with different names keep their sessions apart', async () => {
    const node = openNode();
    const [shop, admin] = [undefined, 'n'.repeat(236)].map((name) => new Store({ node, name }));
    await shop.set('id', { user: 'ann' });
    await admin.set('id', { user: 'bob' });
    await admin.clear();
    expect([await shop.all(), await admin.all()]).toEqual([[{ id: 'id', user: 'ann' }], []]);
  });
});

describe('the Store interface of express-session', () => {
  test('every call answers a callback, from any node', async () => {
    const [one, other] = (await startCluster(2)).map((node) => new SessionStore({ node, saveWaitMs: 20_000 }));
    const call = (store, name, ...values) => promisify(store[name]).call(store, ...values);
    const [ann, bob] = ['ann', 'bob'].map((user) => ({ cookie: cookieFor(HOUR), user }));
    expect(one).toBeInstanceOf(expressSession.Store);
    await call(one, 'set', '__proto__', ann);
    await call(one, 'set', '', bob);

    expect(await call(other, 'get', '__proto__')).toStrictEqual(ann);
    expect(await call(other, 'get', 'constructor')).toBeNull();
    expect(await call(other, 'load', '')).toBeInstanceOf(expressSession.Session);
    expect(await call(other, 'length')).toBe(2);
    expect(await call(other, 'ids')).toEqual(['__proto__', '']);
    expect(await call(other, 'all')).toEqual([
      { ...ann, id: '__proto__' },
      { ...bob, id: '' },
    ]);
    await call(other, 'destroy', '');
    expect(await call(one, 'length')).toBe(1);
    await call(other, 'clear');
    expect(await call(one, 'all')).toEqual([]);
  });

  test('set with an object that get did not return replaces the whole session, its deadline too', async () => {
    const pass = movableClock();
    const store = new SessionStore({ node: openNode() });
    await store.set('id', { cookie: cookieFor(HOUR), user: 'ann', cart: 1 });
    const next = { cookie: { maxAge: MINUTE }, user: 'bob' };
    await store.set('id', next);
    expect(await store.get('id')).toEqual(next);
    pass(MINUTE + 1);
    expect(await store.get('id')).toBeNull();
  });

  test('a session whose field names keep changing does not keep growing', async () => {
    const node = openNode();
    const store = new SessionStore({ node });
    const bytesAfter = async (from, to) => {
      for (let name = from; name < to; name++) await store.set('id', { [`nonce-${name}`]: true });
      return sessionStats(node).bytes;
    };
    const bytes = await bytesAfter(100, 200);
    expect(await bytesAfter(200, 400)).toBe(bytes);
    expect(await store.get('id')).toEqual({ 'nonce-399': true });
  });

  test('a session that is saved past its expiry is not there', async () => {
    const store = new SessionStore({ node: openNode() });
    await store.set('id', { cookie: cookieFor(HOUR) });
    await store.set('id', { cookie: { expires: new Date(0) } });
    expect([await store.get('id'), await store.length()]).toEqual([null, 0]);
  });

  test('touch extends, and never creates, changes or revives', async () => {
    const pass = movableClock();
    const store = new SessionStore({ node: openNode() });
    await store.touch('absent', { cookie: cookieFor(HOUR) });
    await store.set('id', { cookie: cookieFor(10 * MINUTE), user: 'ann' });
    await store.touch('id', { cookie: cookieFor(HOUR), user: 'bob' });

    pass(59 * MINUTE);
    expect(await store.all()).toMatchObject([{ id: 'id', user: 'ann' }]);
    pass(3 * MINUTE);
    await store.touch('id', { cookie: cookieFor(HOUR) });
    expect(await store.length()).toBe(0);
  });

  test('a failure that has no callback is logged, without the id, and does not end the process', async () => {
    const logger = recordingLogger();
    const node = openNode({ logger });
    const store = new SessionStore({ node });
    await node.close();
    store.destroy('the-id');
    await eventually(() => expect(logger.lines).toContainEqual(expect.objectContaining({ code: 'CLOSED' })));
    expect(JSON.stringify(logger.lines)).not.toContain('the-id');
  });
});

describe('destroyWhere', () => {
  const since = new Date(0);
  async function filled() {
    const store = new SessionStore({ node: openNode() });
    await store.set('1', { userId: 7, passport: { user: 'ann', via: 'mail' }, since });
    await store.set('2', { userId: '7', passport: { user: 'bob', via: 'mail' } });
    await store.set('3', { cart: 1 });
    return store;
  }

  test.each([
    ['a field', { userId: 7 }, ['2', '3']],
    ['every field that is named', { userId: 7, cart: 1 }, ['1', '2', '3']],
    ['a nested field', { passport: { user: 'bob', via: ANY } }, ['1', '3']],
    ['a value as JSON stored it', { since, userId: { toJSON: () => 7 } }, ['2', '3']],
    ['a function', (session, id) => session.passport?.via === 'mail' && id !== '1', ['1', '3']],
  ])('matches by %s', async (_, pattern, left) => {
    const store = await filled();
    expect(await store.destroyWhere(pattern)).toBe(3 - left.length);
    expect(await store.ids()).toEqual(left);
  });

  test.each([
    [undefined],
    [{}],
    [ANY],
    ['7'],
    [{ userId: undefined }],
    [{ userId: ANY }],
    [{ userId: 7n }],
    [async () => false],
  ])('refuses a pattern that is a mistake, and ends no session (%#)', async (pattern) => {
    const store = await filled();
    await expect(store.destroyWhere(pattern)).rejects.toEqual(withCode('INVALID_OPTION', 'destroyWhere'));
    expect(await store.length()).toBe(3);
  });

  test('lets requests in while it goes through many sessions, and finds one that moved to a new id meanwhile', async () => {
    const store = new SessionStore({ node: openNode() });
    for (let id = 0; id < 1200; id++) await store.set(`${id}`, { user: id % 2 ? 'ann' : 'bob' });
    const ended = store.destroyWhere({ user: 'ann' });
    setImmediate(() => Promise.all([store.destroy('1199'), store.set('moved', { user: 'ann' })]));
    expect(await ended).toBe(600);
    expect(await store.length()).toBe(600);
    expect(await store.get('moved')).toBeNull();
  });
});
