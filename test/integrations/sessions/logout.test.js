import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, sessionStats, setting, startApp, startApps, sweep } from './apps.js';
import { Browser } from './browser.js';

async function logIn(app, user = 'ann') {
  const browser = new Browser();
  await app.set(browser, { user });
  return browser;
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['saves a change', setting({ cart: 1 })],
    ['only touches', undefined],
    ['saves by hand', ({ save }) => save()],
    ['lengthens the cookie', (visit) => setting({ cart: 1 })(visit) && visit.setMaxAge(9 * HOUR)],
  ])('a slow request that %s after a logout does not undo it, on that node or another', async (_, action) => {
    const pass = movableClock();
    const [a, b] = await startApps(framework, await startCluster(2));
    const ann = await logIn(a);
    const slow = [await a.begin(ann), await b.begin(ann)];
    await b.logOut(ann);
    pass(MINUTE);
    for (const finish of slow) await finish(action);

    for (const app of [a, b]) expect(await app.read(ann.copy())).toEqual({});
    expect(await a.store.length()).toBe(0);
    expect([...a.errors, ...b.errors]).toEqual([]);
  });

  test('a logout beats later saves on the far side of a partition, for a whole lifetime from the logout', async () => {
    const clocks = [movableClock(), movableClock(performance)];
    const pass = (ms) => clocks.map((move) => move(ms));
    const network = await startNetwork(2, { tombstoneMs: MINUTE, downAfterMs: 10 * HOUR });
    const [a, b] = await startApps(framework, network.nodes);
    const ann = await logIn(a);
    pass(50 * MINUTE);
    network.cut(a.node);
    await a.logOut(ann);
    await b.set(ann, { cart: 1 });
    pass(55 * MINUTE);
    expect(await b.set(ann, { cart: 2 })).toEqual({ user: 'ann', cart: 2 });
    sweep(a.node);

    await network.heal();
    await b.node.catchUp();
    for (const app of [a, b]) expect(await app.read(ann.copy())).toEqual({});

    pass(7 * MINUTE);
    await eventually(() => expect(sessionStats(a.node).tombstones).toBe(0));
  });

  test('a request that outlasts the tombstone does not bring the session back', async () => {
    const clocks = [movableClock(), movableClock(performance)];
    const app = await startApp(framework, openNode());
    const ann = await logIn(app);
    const finish = await app.begin(ann);
    await app.logOut(ann);
    for (const move of clocks) move(2 * HOUR);
    sweep(app.node);
    expect(sessionStats(app.node).tombstones).toBe(0);

    await finish(setting({ cart: 1 }));
    expect(await app.store.length()).toBe(0);
  });

  test('a logout by id on a node that never had the session holds once the nodes meet', async () => {
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes);
    network.cut(a.node);
    const ann = await logIn(a);
    await b.store.destroy((await a.store.ids())[0]);
    await network.heal();
    await a.node.catchUp();
    expect(await a.read(ann)).toEqual({});
  });

  test('regenerate() ends the old id everywhere, and the user can log out and in again', async () => {
    const [a, b] = await startApps(framework, await startCluster(2));
    const browser = new Browser();
    await a.set(browser, { user: 'guest' });
    const before = browser.copy();
    const finish = await b.begin(before);
    await a.run(browser, async (visit) => {
      await visit.regenerate();
      visit.session().user = 'ann';
    });
    await finish(setting({ cart: 1 }));
    expect(await b.read(browser)).toEqual({ user: 'ann' });
    expect(await b.read(before)).toEqual({});

    await b.logOut(browser);
    expect(await a.set(browser, { user: 'bob' })).toEqual({ user: 'bob' });
    expect(await b.read(browser)).toEqual({ user: 'bob' });
  });

  test.each([false, true])(
    'regenerate() beats later saves on the far side of a partition, with merge: %s',
    async (merge) => {
      const pass = movableClock();
      const network = await startNetwork(2, { downAfterMs: HOUR });
      const [a, b] = await startApps(framework, network.nodes, { store: { merge } });
      const browser = new Browser();
      await a.set(browser, { cart: 0 });
      const before = browser.copy();
      network.cut(a.node);
      await a.run(browser, async (visit) => {
        await visit.regenerate();
        Object.assign(visit.session(), { cart: 0, role: 'admin' });
      });
      pass(MINUTE);
      await b.set(before, { cart: 1 });
      await network.heal();
      await Promise.all(network.nodes.map((node) => node.catchUp()));
      for (const app of [a, b])
        expect([await app.read(before.copy()), await app.read(browser)]).toEqual([{}, { cart: 0, role: 'admin' }]);
    },
  );

  test('logging out by removing the user field is not undone by a slow request', async () => {
    const [a, b] = await startApps(framework, await startCluster(2));
    const ann = await logIn(a);
    await a.set(ann, { cart: 0 });
    const finish = await a.begin(ann);
    await b.run(ann, ({ session }) => delete session().user);
    await finish(setting({ cart: 1 }));
    expect(await b.read(ann)).toEqual({ cart: 0 });
  });

  test('a removed user field stays removed if the session expires before the slow request ends', async () => {
    const pass = movableClock();
    const app = await startApp(framework, openNode(), { maxAge: 2 * MINUTE });
    const ann = await logIn(app);
    const finish = await app.begin(ann);
    await app.run(ann, ({ session }) => delete session().user);
    pass(3 * MINUTE);
    await finish(setting({ cart: 1 }));
    expect(await app.read(ann)).toEqual({});
  });

  test('logging out by expiring the cookie is final too', async () => {
    const [a, b] = await startApps(framework, await startCluster(2));
    const ann = await logIn(a);
    const finish = await a.begin(ann);
    await b.run(ann.copy(), (visit) => setting({ leaving: true })(visit) && visit.setMaxAge(-1000));
    await finish(setting({ cart: 1 }));
    expect(await a.read(ann)).toEqual({});
  });

  test.each([
    ['destroyWhere', (app) => app.store.destroyWhere({ user: 'ann' })],
    ['clear', (app) => app.store.clear()],
    ['dropping the table', (app) => app.node.drop('tablemesh:sessions')],
  ])('a slow request does not undo %s', async (_, end) => {
    const [a, b] = await startApps(framework, await startCluster(2));
    const ann = await logIn(a);
    const finish = await a.begin(ann);
    await end(b);
    await finish(setting({ cart: 1 }));
    for (const app of [a, b]) expect(await app.read(ann.copy())).toEqual({});
  });

  test('clear() beats a renewal on the far side of a partition, and later logins work', async () => {
    const pass = movableClock();
    const network = await startNetwork(2);
    const [a, b] = await startApps(framework, network.nodes);
    const ann = await logIn(a);
    network.cut(a.node);
    await a.store.clear();
    pass(5 * MINUTE);
    expect(await b.read(ann)).toEqual({ user: 'ann' });
    await network.heal();
    await b.node.catchUp();
    expect(await b.read(ann)).toEqual({});
    expect(await a.read(await logIn(b, 'bob'))).toEqual({ user: 'bob' });
  });

  test('destroyWhere logs one user out on every device and node, a login still on its way included', async () => {
    const network = await startNetwork(3);
    const [a, b, c] = await startApps(framework, network.nodes, { store: { saveWaitMs: 1 } });
    const [laptop, bob] = [await logIn(a), await logIn(c, 'bob')];
    network.slow(100, b.node);
    const phone = await logIn(b);

    expect(await c.store.destroyWhere({ user: 'ann' })).toBe(2);
    await c.node.flush();
    for (const app of [a, b, c]) {
      for (const device of [laptop, phone]) expect(await app.read(device.copy())).toEqual({});
      expect(await app.read(bob)).toEqual({ user: 'bob' });
    }
  });

  test('a node that returns with an old dataDir does not bring a session back, even after it renewed it', async () => {
    const [folderA, folderB] = [scratchFolder(), scratchFolder()];
    let [a, b] = await startApps(framework, await startCluster(2, (index) => ({ dataDir: [folderA, folderB][index] })));
    const [ann, bob] = [await logIn(a), await logIn(a, 'bob')];
    await b.node.close();
    await a.logOut(ann);
    await a.node.close();
    // Twice, so that the tombstone has to come through whatever a start and a close rewrite.
    await (await startNode({ dataDir: folderA })).close();

    // It remembers that a outlived it, and would wait for a.
    b = await startApp(framework, await startNode({ dataDir: folderB, joinTimeoutMs: 50 }));
    expect(await b.set(ann, { cart: 1 })).toEqual({ user: 'ann', cart: 1 });
    a = await startApp(framework, await startNode({ dataDir: folderA, peers: [b.node.address] }));
    await eventually(() => expect(sessionStats(b.node).rows).toBe(1));
    for (const app of [a, b]) {
      expect(await app.read(ann.copy())).toEqual({});
      expect(await app.read(bob)).toEqual({ user: 'bob' });
    }
  });

  test.each(['keep', 'overwrite', 'replace'])('restoring an older dump in %s mode undoes no logout', async (mode) => {
    const file = join(scratchFolder(), 'all.dump');
    const [a, b] = await startApps(framework, await startCluster(2));
    const ann = await logIn(a);
    await a.node.dump(file);
    await a.logOut(ann);
    expect(await b.node.restore(file, { mode })).toMatchObject({ restored: 0, skipped: 1 });
    expect(await b.read(ann)).toEqual({});
  });
});
