import { join } from 'node:path';
import { SessionStore } from 'tablemesh/express-session';
import { describe, expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { openNode, scratchFolder } from '../../support/nodes.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, setting, settle, startApp, startApps, sweep } from './apps.js';
import { Browser } from './browser.js';

const MONTH = 30 * 24 * HOUR;
const cutTo = (ms) => (visit) => visit.setMaxAge(ms);
const cookieFor = (ms) => ({ cookie: { originalMaxAge: ms, expires: new Date(Date.now() + ms) } });

async function start(framework, store, nodeOptions) {
  const pass = movableClock();
  const network = await startNetwork(2, nodeOptions);
  const [a, b] = await startApps(framework, network.nodes, { maxAge: MONTH, store });
  const browser = new Browser();
  await a.set(browser, { user: 'ann' });
  const expectEnded = async () => {
    for (const app of [a, b]) expect([await app.read(browser.copy()), await app.store.length()]).toEqual([{}, 0]);
  };
  pass(5 * MINUTE);
  return { pass, network, a, b, browser, expectEnded };
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['maxAge = -1', cutTo(-1), 0],
    ['maxAge = 60000', cutTo(MINUTE), MINUTE + 1],
  ])('a request that only sets %s ends the session then, on every node', async (_, action, ms) => {
    const { pass, a, browser, expectEnded } = await start(framework);
    await a.run(browser.copy(), action);
    pass(ms);
    await expectEnded();
  });

  describe.each([
    ['only reads', undefined, {}],
    ['saves another field', setting({ cart: 1 }), { merge: true }],
    ['saves whole', setting({ cart: 1 }), {}],
  ])('a cut holds against a request that %s', (_, action, store) => {
    test('and ends later, on either node', async () => {
      const { pass, a, b, browser, expectEnded } = await start(framework, store);
      const slow = [await a.begin(browser), await b.begin(browser), await b.begin(browser)];
      await a.run(browser.copy(), cutTo(MINUTE));
      for (const finish of slow.slice(0, 2)) await finish(action);
      expect(await b.store.length()).toBe(1);
      pass(MINUTE + 1);
      await slow[2](action);
      await expectEnded();
    });

    test('in a partition that heals in time, and the next request renews by the new terms', async () => {
      const { pass, network, a, b, browser, expectEnded } = await start(framework, store);
      network.cut(a.node);
      await a.run(browser.copy(), cutTo(MINUTE));
      pass(1000);
      await b.run(browser, action);
      await settle(network);
      expect(await b.read(browser)).toEqual({ user: 'ann', ...(action && { cart: 1 }) });
      await b.node.flush();
      pass(2 * MINUTE);
      await expectEnded();
    });

    test('in a partition that heals long after the session and any tombstone have gone', async () => {
      const options = { tombstoneMs: 1, downAfterMs: 100 * HOUR };
      const { pass, network, a, b, browser, expectEnded } = await start(framework, store, options);
      network.cut(a.node);
      await a.run(browser.copy(), cutTo(MINUTE));
      pass(HOUR);
      movableClock(performance)(HOUR);
      sweep(a.node);
      await b.run(browser, action);
      await settle(network);
      await expectEnded();
    });
  });

  test.each([
    ['touches', cutTo(MINUTE)],
    ['saves', (visit) => setting({ mfa: true })(visit) && visit.setMaxAge(MINUTE)],
  ])('a request from before a change of user that %s still cuts, and changes nothing else', async (_, action) => {
    const { pass, a, b, browser, expectEnded } = await start(framework);
    await a.set(browser, { accountId: 'old' });
    const finish = await b.begin(browser);
    await a.set(browser, { accountId: 'new' });
    await finish(action);
    expect(await a.read(browser.copy())).toEqual({ user: 'ann', accountId: 'new' });
    await a.node.flush();
    pass(2 * MINUTE);
    await expectEnded();
  });

  test('nor does its next save mix in', async () => {
    const { a, b, browser } = await start(framework);
    const finish = await b.begin(browser);
    await a.set(browser, { user: 'bob' });
    await finish(async (visit) => {
      visit.setMaxAge(MINUTE);
      await visit.save();
      visit.session().mfa = true;
    });
    expect(await a.read(browser)).toEqual({ user: 'bob' });
  });

  test('a session that was cut is renewed by its new terms, and can be made long again', async () => {
    const { pass, a, b, browser } = await start(framework);
    await a.run(browser, cutTo(10 * MINUTE));
    for (const app of [b, a, b]) {
      pass(8 * MINUTE);
      expect(await app.read(browser)).toEqual({ user: 'ann' });
      await app.node.flush();
    }
    await a.run(browser, (visit) => setting({ remember: true })(visit) && visit.setMaxAge(MONTH));
    pass(MONTH / 2);
    expect(await b.read(browser)).toEqual({ user: 'ann', remember: true });
  });

  test.each(['dataDir', 'dump'])('a cut comes back from a %s', async (way) => {
    const [dataDir, file] = [scratchFolder(), join(scratchFolder(), 'all.dump')];
    const { pass, network, a, b, browser } = await start(framework, {}, (index) => (index ? {} : { dataDir }));
    network.cut(a.node);
    await a.run(browser.copy(), cutTo(MINUTE));
    await b.set(browser, { cart: 1 });
    await settle(network);
    await a.node.dump(file);
    await a.node.close();
    const later = await startApp(framework, openNode(way === 'dump' ? {} : { dataDir }));
    if (way === 'dump') await later.node.restore(file);
    expect(await later.store.all()).toMatchObject([{ user: 'ann', cart: 1 }]);
    pass(MINUTE + 1);
    expect(await later.read(browser)).toEqual({});
  });
});

test.each([
  ['express', 'maxAge', 0],
  ['express', 'expires', new Date(0)],
  ['fastify', 'maxAge', 0],
  ['fastify', 'expires', new Date(0)],
])('%s: setting only cookie.%s to %j is a final logout', async (framework, name, value) => {
  const { a, b, browser, expectEnded } = await start(framework);
  const finish = await b.begin(browser);
  await a.run(browser.copy(), ({ session }) => Object.assign(session().cookie, { [name]: value }));
  await finish((visit) => setting({ cart: 1 })(visit) && visit.setMaxAge(2 * MONTH));
  await expectEnded();
});

test('express: a cookie that is made longer and not saved lasts so long, until the next request', async () => {
  const { pass, a, b, browser, expectEnded } = await start('express');
  await a.run(browser, cutTo(3 * MONTH));
  await a.node.flush();
  pass(1.5 * MONTH);
  expect(await b.read(browser)).toEqual({ user: 'ann' });
  pass(MONTH + 2 * MINUTE);
  await expectEnded();
});

test('a touch by hand cuts too, and one by the old terms does not undo that', async () => {
  const pass = movableClock();
  const store = new SessionStore({ node: openNode() });
  await store.set('id', { ...cookieFor(MONTH), user: 'ann' });
  await store.touch('id', cookieFor(MINUTE));
  await store.touch('id', cookieFor(MONTH));
  expect(await store.all()).toMatchObject([{ user: 'ann' }]);
  pass(2 * MINUTE);
  expect(await store.get('id')).toBeNull();
});

test.each([[null], [undefined], [{}], [{ cookie: null }]])('touch(id, %j) leaves the deadline', async (session) => {
  const pass = movableClock();
  const store = new SessionStore({ node: openNode() });
  await store.set('id', { ...cookieFor(MINUTE), user: 'ann' });
  await store.touch('id', session);
  pass(MINUTE / 2);
  expect(await store.length()).toBe(1);
  pass(MINUTE / 2 + 1);
  expect(await store.length()).toBe(0);
});
