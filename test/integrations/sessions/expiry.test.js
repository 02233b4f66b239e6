import { describe, expect, test } from 'vitest';
import { startNetwork } from '../../support/network.js';
import { startCluster } from '../../support/nodes.js';
import { dataOf, FRAMEWORKS, HOUR, MINUTE, movableClock, sessionStats, setting, startApps } from './apps.js';
import { Browser } from './browser.js';

const DAY = 24 * HOUR;

async function start(framework, options, nodes) {
  const pass = movableClock();
  const [a, b] = await startApps(framework, nodes ?? (await startCluster(2)), options);
  const browser = new Browser();
  await a.set(browser, { user: 'ann' });
  /** Counts without renewing, as a request would. */
  const expectEndIn = async (ms, marginMs = 2 * MINUTE) => {
    await Promise.all([a.node.flush(), b.node.flush()]);
    pass(ms - MINUTE);
    expect([await a.store.length(), await b.store.length()]).toEqual([1, 1]);
    pass(MINUTE + marginMs);
    expect([await a.store.length(), await b.store.length()]).toEqual([0, 0]);
    expect(await b.read(browser)).toEqual({});
  };
  return { a, b, browser, pass, expectEndIn };
}

const rememberFor = (ms) => (visit) => setting({ remembered: ms })(visit) && visit.setMaxAge(ms);

describe.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['with its cookie', { maxAge: 3 * DAY, store: { ttlMs: HOUR } }, 3 * DAY],
    ['after a day if the cookie has no expiry', { maxAge: undefined }, DAY],
    ['after ttlMs if the cookie has no expiry', { maxAge: undefined, store: { ttlMs: HOUR } }, HOUR],
  ])('a session ends %s', async (_, options, lifeMs) => {
    const { expectEndIn } = await start(framework, options);
    await expectEndIn(lifeMs, 1);
  });

  test.each([
    ['maxAge', {}],
    ['ttlMs', { maxAge: undefined, store: { ttlMs: HOUR } }],
  ])('each read gives a whole lifetime by %s on every node, a throttled one too', async (_, options) => {
    const { a, b, browser, pass, expectEndIn } = await start(framework, options);
    for (const [index, gapMs] of [59 * MINUTE, 40_000, 59.5 * MINUTE, 50_000, 50_000, 59.5 * MINUTE].entries()) {
      pass(gapMs);
      expect(await [b, a][index % 2].read(browser)).toEqual({ user: 'ann' });
      await Promise.all([a.node.flush(), b.node.flush()]);
    }
    await expectEndIn(HOUR);
  });

  test.each([{}, { resave: true }])('a hundred reads in ten seconds are one write, with %j', async (options) => {
    const { a, b, browser, pass } = await start(framework, options);
    const writes = () => sessionStats(a.node).writes + sessionStats(b.node).writes;
    const before = writes();
    pass(1000);
    await a.read(browser);
    await a.node.flush();
    const afterFirst = writes();
    expect(afterFirst).toBeGreaterThan(before);
    for (let round = 0; round < 10; round++) {
      pass(1000);
      await Promise.all(Array.from({ length: 10 }, (_, index) => [a, b][index % 2].read(browser)));
    }
    expect(writes()).toBe(afterFirst);
  });

  test('a renewal that is still on its way saves the session on a node where it has just expired', async () => {
    const network = await startNetwork(2);
    const { a, b, browser, pass } = await start(framework, {}, network.nodes);
    network.slow(100, a.node);
    pass(HOUR - MINUTE);
    await a.read(browser);
    pass(2 * MINUTE);
    expect(await b.read(browser)).toEqual({ user: 'ann' });
  });

  test.each([
    ['longer', 30 * DAY],
    ['shorter', 10 * MINUTE],
  ])('with merging, a cookie that one request makes %s stays so when slower requests end', async (_, lifeMs) => {
    const { a, b, browser, pass, expectEndIn } = await start(framework, { store: { merge: true } });
    const slow = [await a.begin(browser), await b.begin(browser)];
    await a.run(browser, rememberFor(lifeMs));
    pass(2 * MINUTE);
    await slow[0]();
    await slow[1](setting({ cart: 1 }));
    pass(2 * MINUTE);
    expect(await b.read(browser)).toEqual({ user: 'ann', remembered: lifeMs, cart: 1 });
    await expectEndIn(lifeMs);
  });

  test.each([false, true])('a longer cookie goes with the fields that came with it (partition: %s)', async (apart) => {
    const network = await startNetwork(2);
    const { a, b, browser, pass, expectEndIn } = await start(framework, {}, network.nodes);
    const finish = await b.begin(browser);
    if (apart) network.cut(a.node);
    await a.run(browser.copy(), rememberFor(30 * DAY));
    pass(5);
    await finish(setting({ cart: 1 }));
    await network.heal();
    await Promise.all([a.node.catchUp(), b.node.catchUp()]);
    expect((await a.store.all()).map(dataOf)).toEqual([{ id: expect.any(String), user: 'ann', cart: 1 }]);
    await expectEndIn(HOUR);
  });

  test('renewals on the far side of a partition count, and undo no change', async () => {
    const network = await startNetwork(2);
    const { a, b, browser, pass } = await start(framework, {}, network.nodes);
    network.cut(a.node);
    await a.set(browser, { cart: 1 });
    pass(50 * MINUTE);
    await b.read(browser);
    await network.heal();
    await Promise.all([a.node.catchUp(), b.node.catchUp()]);
    pass(50 * MINUTE);
    expect(await a.read(browser)).toEqual({ user: 'ann', cart: 1 });
  });

  test('with merging, a longer cookie survives a later save on the far side of a partition', async () => {
    const network = await startNetwork(2);
    const { a, b, browser, pass, expectEndIn } = await start(framework, { store: { merge: true } }, network.nodes);
    network.cut(a.node);
    await a.run(browser, rememberFor(30 * DAY));
    pass(MINUTE);
    await b.set(browser, { cart: 1 });
    await network.heal();
    await Promise.all([a.node.catchUp(), b.node.catchUp()]);
    pass(20 * DAY);
    expect(await b.read(browser)).toEqual({ user: 'ann', remembered: 30 * DAY, cart: 1 });
    await expectEndIn(30 * DAY);
  });

  test('a slow save does not take back the time that later requests gave', async () => {
    const { a, b, browser, pass, expectEndIn } = await start(framework);
    const finish = await a.begin(browser);
    pass(30 * MINUTE);
    await b.read(browser);
    await b.node.flush();
    await finish((visit) => setting({ cart: 1 })(visit) && visit.save());
    await expectEndIn(HOUR);
  });
});

test('koa: without rolling, reading extends a cookie that lasts until the browser closes, and no other', async () => {
  const lasting = await start('koa', { rolling: false, maxAge: 'session', store: { ttlMs: HOUR } });
  const fixed = await start('koa', { rolling: false });
  lasting.pass(30 * MINUTE);
  for (const { a, browser } of [lasting, fixed]) await a.read(browser);
  await fixed.expectEndIn(30 * MINUTE, 1);
  await lasting.expectEndIn(30 * MINUTE);
});

test('koa: renew extends a session that is past half of its life', async () => {
  const { a, browser, pass, expectEndIn } = await start('koa', { rolling: false, renew: true });
  for (const gapMs of [40 * MINUTE, 40 * MINUTE]) {
    pass(gapMs);
    expect(await a.read(browser)).toEqual({ user: 'ann' });
  }
  await expectEndIn(HOUR);
});

test('fastify: a date that the app sets on the cookie is followed', async () => {
  const { a, browser, expectEndIn } = await start('fastify');
  await a.run(browser, ({ session }) => {
    session().cookie.expires = new Date(Date.now() + 10 * MINUTE);
  });
  await expectEndIn(10 * MINUTE, 1);
});
