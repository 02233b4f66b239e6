import { Registry } from 'prom-client';
import { registerMetrics } from 'tablemesh/prometheus';
import { describe, expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, startCluster } from '../../support/nodes.js';
import {
  FRAMEWORKS,
  HOUR,
  MINUTE,
  movableClock,
  STORES,
  sessionStats,
  setting,
  settle,
  startApp,
  startApps,
} from './apps.js';
import { Browser } from './browser.js';

/** Resolves to a new browser, and the id of the session that it got. */
async function visitor(app, fields = {}) {
  const browser = new Browser();
  await app.run(browser, async (visit) => {
    setting(fields)(visit);
    if (app.framework === 'koa') await visit.save();
    browser.id = visit.id();
  });
  return browser;
}

const idsOf = (browsers) => browsers.map(({ id }) => id).sort();
const held = async (app) => (await app.store.ids()).sort();

describe.each(FRAMEWORKS)('%s', (framework) => {
  test('past maxEmpty the empty sessions go from every node, first those whose cookie never came back', async () => {
    const options = { saveUninitialized: true, rolling: false, store: { maxEmpty: 3 } };
    const [a, b] = await startApps(framework, await startCluster(2), options);
    const kept = [await visitor(a), await visitor(a, { cart: 1 }), await visitor(a, { user: 'ann' })];
    await b.read(kept[0]);
    await b.node.flush();
    expect(a.node.health().status).toBe('ok');
    const strangers = [];
    while (strangers.length < 12) strangers.push(await visitor([a, b][strangers.length % 2]));
    for (const app of [a, b]) expect(await held(app)).toEqual(idsOf([...kept, ...strangers.slice(-2)]));
    expect(a.node.health().problems).toEqual([expect.stringMatching(/^sessions: .*maxEmpty \(3\)/)]);
    expect(sessionStats(a.node).evictions + sessionStats(b.node).evictions).toBe(10);
  });

  test('at max the oldest with no identity go, then a new one is refused, until there is room', async () => {
    const pass = movableClock(performance);
    const node = openNode();
    const registry = new Registry();
    registerMetrics(node, registry);
    const { store } = await startApp(framework, node, { store: { max: 3 } });
    await store.set('ann', { user: 'ann' });
    for (const id of ['old', 'young', 'youngest']) await store.set(id, { cart: 1, passport: {} });
    expect(await store.ids()).toEqual(['ann', 'young', 'youngest']);
    await store.set('bob', { userId: 0 });
    await store.set('cyd', { passport: { user: 3 } });
    await expect(store.set('dee', { user: 'dee' })).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
    await store.set('ann', { user: 'ann', cart: 2 });
    expect(await store.ids()).toEqual(['ann', 'bob', 'cyd']);
    expect(node.health().problems.join()).toMatch(/sessions: .*refuses new sessions/);
    expect(await registry.metrics()).toMatch(/session_evictions_total\{.*\} 3\n.*session_refusals_total\{.*\} 1\n/s);

    await store.destroy('bob');
    await store.set('dee', { user: 'dee' });
    pass(2 * MINUTE);
    expect(node.health().status).toBe('ok');
  });

  test("a refusal is the request's error, and an expired session makes room", async () => {
    const pass = movableClock();
    const app = await startApp(framework, openNode(), { store: { max: 1 } });
    await visitor(app, { user: 'ann' });
    await visitor(app, { user: 'bob' }).catch(() => {});
    await eventually(() => expect(app.errors[0]).toMatchObject({ code: 'LIMIT_EXCEEDED' }));
    pass(2 * HOUR);
    expect(await app.read(await visitor(app, { user: 'bob' }))).toEqual({ user: 'bob' });
  });

  test('an eviction loses no login: neither one under way, nor one on the far side of a partition', async () => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes, { store: { max: 4 } });
    const [ann, bob] = [await visitor(a, { cart: 1 }), await visitor(a, { cart: 2 })];
    network.cut(a.node);
    const finish = await a.begin(ann);
    await b.set(bob, { user: 'bob' });
    for (let left = 4; left > 0; left--) await visitor(a, { cart: 0 });
    expect(await held(a)).not.toEqual(expect.arrayContaining([expect.toBeOneOf(idsOf([ann, bob]))]));
    await finish(setting({ user: 'ann' }));
    await settle(network);
    for (const app of [a, b]) {
      expect([await app.read(ann), await app.read(bob)]).toEqual([
        { cart: 1, user: 'ann' },
        { cart: 2, user: 'bob' },
      ]);
    }
  });

  test.each([
    ['removed', true, ({ session }) => delete session().user],
    ['removed', false, ({ session }) => delete session().user],
    ['cleared', true, setting({ user: null })],
    ['cleared', false, setting({ user: null })],
  ])('nor does it undo a logout that only %s the user, with merge: %s', async (_, merge, logOut) => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes, { store: { max: 1, merge } });
    const ann = await visitor(a, { user: 'ann', cart: 0 });
    network.cut(a.node);
    await a.run(ann, logOut);
    await a.set(ann, { cart: 3 });
    await visitor(a, { cart: 1 });
    await b.set(ann, { cart: 2 });
    await settle(network);
    expect(await b.read(ann)).toEqual({});
  });

  test('evicting a stranger whose user is null is no logout, to be remembered', async () => {
    const app = await startApp(framework, openNode(), { store: { max: 1 } });
    const stranger = await visitor(app, { user: null, token: 1 });
    await app.set(stranger, { token: 2 });
    const finish = await app.begin(stranger);
    await visitor(app, { user: null, token: 3 });
    expect(await held(app)).not.toContain(stranger.id);
    await finish(setting({ user: 'ann' }));
    expect(await app.read(stranger)).toEqual({ user: 'ann', token: 2 });
  });

  test.each([{ max: 0 }, { maxEmpty: 1.5 }, { merge: 'no' }, { identity: 'user' }, { fallback: {} }])(
    '%j is refused by name',
    (options) => {
      expect(() => new STORES[framework]({ node: openNode(), ...options })).toThrow(Object.keys(options)[0]);
    },
  );
});
