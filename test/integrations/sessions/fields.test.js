import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { openNode, startCluster } from '../../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, setting, settle, startApp, startApps } from './apps.js';
import { Browser } from './browser.js';

const MERGING = { store: { merge: true } };

describe.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['one node', 0],
    ['two nodes', 1],
  ])('with merging, requests at once on %s keep each field that they set or removed', async (_, other) => {
    const apps = await startApps(framework, await startCluster(2), MERGING);
    const browser = new Browser();
    await apps[0].set(browser, { user: 'ann', cart: ['tea'], flash: 'hello' });
    const [one, two, three] = await Promise.all([0, other, other].map((index) => apps[index].begin(browser)));
    await Promise.all([one(({ session }) => session().cart.push('jam')), two(({ session }) => delete session().flash)]);
    await three(setting({ theme: 'dark' }));
    for (const app of apps) {
      expect(await app.read(browser)).toEqual({ user: 'ann', cart: ['tea', 'jam'], theme: 'dark' });
    }
  });

  test.each([{}, { resave: true, rolling: true }, { resave: true, rolling: true, ...MERGING }])(
    'a request that changes nothing leaves a changed cart alone, with %j',
    async (options) => {
      const pass = movableClock();
      const [a, b] = await startApps(framework, await startCluster(2), options);
      const browser = new Browser();
      await a.set(browser, { cart: 0 });
      const idle = [await a.begin(browser), await b.begin(browser)];
      await a.set(browser, { cart: 1 });
      for (const finish of idle) {
        pass(5 * MINUTE);
        await finish();
      }
      for (const app of [a, b]) expect(await app.read(browser)).toEqual({ cart: 1 });
    },
  );

  test('with merging, changes on each side of a partition are kept, the later winning a field that both set', async () => {
    const pass = movableClock();
    const network = await startNetwork(3);
    const [a, b, c] = await startApps(framework, network.nodes, MERGING);
    const browser = new Browser();
    await a.set(browser, { user: 'ann', flash: 'hello', page: 0 });
    network.cut(a.node);
    network.cut(b.node);
    await a.run(browser, ({ session }) => delete Object.assign(session(), { cart: 1, page: 1 }).flash);
    pass(MINUTE);
    await b.set(browser, { theme: 'dark', page: 2 });
    pass(5 * MINUTE);
    expect(await c.read(browser)).toEqual({ user: 'ann', flash: 'hello', page: 0 });

    await settle(network);
    for (const app of [a, b, c]) {
      expect(await app.read(browser)).toEqual({ user: 'ann', cart: 1, theme: 'dark', page: 2 });
    }
  });

  test.each([
    ['new', undefined],
    ['loaded', { user: 'ann' }],
  ])('with merging, the second save of a %s session writes only what changed since the first', async (_, fields) => {
    const [a, b] = await startApps(framework, await startCluster(2), MERGING);
    const browser = new Browser();
    if (fields) await a.set(browser, fields);
    await a.run(browser, async ({ session, save, id }) => {
      Object.assign(session(), { step: 1, draft: true });
      await save();
      await b.store.set(id(), Object.assign(await b.store.get(id()), { step: 2, theme: 'dark' }));
      delete session().draft;
    });
    expect(await b.read(browser)).toEqual({ ...fields, step: 2, theme: 'dark' });
  });

  test.each([
    [false, 0],
    [true, 1],
  ])('a session that expires under a request is saved all the same, with merge: %s', async (merge, cart) => {
    const pass = movableClock();
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes, { store: { merge } });
    const browser = new Browser();
    await a.set(browser, { user: 'ann', cart: 0 });
    network.cut(a.node);
    pass(HOUR - 2 * MINUTE);
    const finish = await a.begin(browser);
    await b.set(browser, { cart: 1 });
    pass(3 * MINUTE);
    await finish(setting({ theme: 'dark' }));
    expect(await a.read(browser)).toEqual({ user: 'ann', cart: 0, theme: 'dark' });
    await settle(network);
    for (const app of [a, b]) expect(await app.read(browser)).toEqual({ user: 'ann', cart, theme: 'dark' });
  });

  test('a session comes back as JSON would give it, and a change to a copy that is not saved is not stored', async () => {
    const [a, b] = await startApps(framework, await startCluster(2));
    const fields = {
      '': 0,
      'a "quoted" name': 'é\u{1F600}\uD800\u2028',
      when: new Date(0),
      nested: { list: [1, undefined, Number.NaN], gone: undefined, ['__proto__']: 1 },
      nothing: null,
      gone: undefined,
    };
    const browser = new Browser();
    await a.set(browser, fields);
    const [id] = await b.store.ids();
    (await b.store.get(id)).nested.list.push('changed');
    expect(JSON.stringify(await b.read(browser))).toBe(JSON.stringify(fields));
  });

  test.each([
    ['the session of the last that changed any', {}],
    ['the last change to each field, with merging', MERGING],
  ])('overlapping requests end with %s, in any order of starts and ends', async (_, options) => {
    const apps = await startApps(framework, await startCluster(2), options);
    const change = fc.tuple(fc.constantFrom('x', 'y', 'z'), fc.option(fc.nat(2), { nil: undefined, freq: 3 }));
    const step = fc.record({ slot: fc.nat(3), changes: fc.array(change, { maxLength: 2 }) });
    const property = fc.asyncProperty(fc.array(step, { minLength: 6, maxLength: 12 }), async (steps) => {
      const browser = new Browser();
      let model = await apps[0].set(browser, { user: 'ann', x: 0 });
      const open = new Map();
      for (const { slot, changes } of steps) {
        if (!open.has(slot)) {
          open.set(slot, { loaded: { ...model }, finish: await apps[slot % 2].begin(browser) });
          continue;
        }
        const { loaded, finish } = open.get(slot);
        open.delete(slot);
        const fields = Object.fromEntries(changes);
        await finish(setting(fields));
        const changed = Object.entries(fields).filter(([name, value]) => loaded[name] !== value);
        if (changed.length > 0) model = { ...(options === MERGING ? model : loaded), ...Object.fromEntries(changed) };
      }
      for (const { finish } of open.values()) await finish();
      for (const app of apps) expect(await app.read(browser)).toEqual(model);
    });
    await fc.assert(property, { seed: 4, numRuns: 12 });
  });
});

test.each(['express', 'fastify'])('%s: reload() starts afresh from what is stored', async (framework) => {
  const [a, b] = await startApps(framework, await startCluster(2), MERGING);
  const browser = new Browser();
  await a.set(browser, { cart: 0 });
  const finish = await a.begin(browser);
  await b.set(browser, { cart: 1 });
  await finish(async ({ session }) => {
    await new Promise((resolve) => session().reload(resolve));
    await b.set(browser, { cart: 2 });
    session().reloaded = session().cart;
  });
  expect(await b.read(browser)).toEqual({ cart: 2, reloaded: 1 });
});

test('fastify: an unchanged session overwrites nothing even if the store cannot tell what it was loaded as', async () => {
  const app = await startApp('fastify', openNode());
  const get = app.store.get.bind(app.store);
  app.store.get = (id, callback) => get(id, (error, session) => callback(error, structuredClone(session)));
  const browser = new Browser();
  await app.set(browser, { cart: 0 });
  const finish = await app.begin(browser);
  await app.set(browser, { cart: 1 });
  await finish();
  expect(await app.read(browser)).toEqual({ cart: 1 });
});
