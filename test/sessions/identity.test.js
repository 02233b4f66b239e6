import { describe, expect, test } from 'vitest';
import { startNetwork } from '../support/network.js';
import { FRAMEWORKS, HOUR, MINUTE, movableClock, setting, settle, startApps } from './apps.js';
import { Browser } from './browser.js';

const ALICE = { user: 'alice', mfa: false };
const removing =
  (name) =>
  ({ session }) =>
    delete session()[name];

async function start(framework, fields, store, size = 2) {
  const network = await startNetwork(size);
  const apps = await startApps(framework, network.nodes, { store });
  const browser = new Browser();
  await apps[0].set(browser, fields);
  const expectEverywhere = async (expected) => {
    await settle(network);
    for (const app of apps) expect(await app.read(browser.copy())).toEqual(expected);
  };
  return { network, apps, browser, expectEverywhere };
}

describe.each(FRAMEWORKS)('%s', (framework) => {
  describe.each([
    ['one node', 0, false],
    ['two nodes', 1, false],
    ['two sides of a partition', 1, true],
  ])('on %s', (_, other, apart) => {
    /** Both requests load the session, and then they end in this order. */
    async function race(fields, actions, store) {
      const pass = movableClock();
      const { network, apps, browser, expectEverywhere } = await start(framework, fields, store);
      const finishers = [await apps[0].begin(browser), await apps[other].begin(browser)];
      if (apart) network.cut(apps[0].node);
      for (const [at, finish] of finishers.entries()) {
        pass(5);
        await finish(actions[at]);
      }
      return expectEverywhere;
    }

    test.each(['before', 'after'])("alice's second factor, saved %s bob logs in, is not bob's", async (when) => {
      const actions = [setting({ mfa: true, seen: 1 }), setting({ user: 'bob' })];
      await (await race(ALICE, when === 'before' ? actions : actions.reverse()))({ user: 'bob', mfa: false });
    });

    test('nor does it outlast her logout', async () => {
      await (await race(ALICE, [removing('user'), setting({ mfa: true })]))({ mfa: false });
    });

    test('of two logins into one anonymous session, the later stands whole', async () => {
      const actions = [setting({ user: 'alice', mfa: true }), setting({ user: 'bob' })];
      await (await race({ cart: 1 }, actions))({ cart: 1, user: 'bob' });
    });

    test('a first login merges with other changes, and so does a change to a user that keeps the id', async () => {
      await (await race({ cart: 0 }, [setting({ user: 'ann' }), setting({ cart: 1 })]))({ user: 'ann', cart: 1 });
      const renamed = { user: { id: 7, name: 'Anne' } };
      const expectMerged = await race({ user: { id: 7, name: 'Ann' } }, [setting(renamed), setting({ cart: 1 })]);
      await expectMerged({ ...renamed, cart: 1 });
    });

    test('with merge: false the last save stands whole, and a logout is still final', async () => {
      const whole = { merge: false };
      await (await race({ n: 0 }, [setting({ cart: 1 }), setting({ n: 1 })], whole))({ n: 1 });
      await (await race(ALICE, [({ logOut }) => logOut(), setting({ mfa: true })], whole))({});
    });
  });

  test('a node that only relays mixes nothing either, whatever reaches it first', async () => {
    const { network, apps, browser, expectEverywhere } = await start(framework, ALICE, {}, 3);
    const [a, b, c] = apps;
    for (const { node } of [a, b]) network.cut(node);
    await a.set(browser, { user: 'bob' });
    await b.set(browser, { mfa: true });
    await network.heal();
    network.cut(a.node, b.node);
    await c.node.catchUp();
    await c.set(browser, { cart: 1 });
    await b.node.catchUp();
    expect(await b.read(browser)).toEqual({ user: 'bob', mfa: false, cart: 1 });
    await expectEverywhere({ user: 'bob', mfa: false, cart: 1 });
  });

  test.each([
    ['passport', { passport: { user: 1 } }, { passport: { user: 2 } }, undefined],
    ['the id of an object', { user: { id: 1 } }, { user: { id: 2 } }, undefined],
    ['the number 0', { userId: 0 }, { userId: 1 }, undefined],
    ['a field that identity names', { who: 1 }, { who: 2 }, ['who']],
  ])('a change of %s is a change of user', async (_, first, next, identity) => {
    const { apps, browser, expectEverywhere } = await start(framework, first, { identity });
    const finish = await apps[0].begin(browser);
    await apps[1].set(browser, next);
    await finish(async (visit) => {
      setting({ mfa: true })(visit);
      await visit.save();
      setting({ admin: true })(visit);
    });
    await expectEverywhere(next);
  });

  test('a slow request does not reach a later login of the same user, or switch a logged-out one to another account', async () => {
    const { apps, browser, expectEverywhere } = await start(framework, { ...ALICE, accountId: 1 });
    const slow = [await apps[0].begin(browser), await apps[0].begin(browser)];
    await apps[1].run(browser, removing('user'));
    await slow[0](setting({ accountId: 2 }));
    await expectEverywhere({ mfa: false, accountId: 1 });
    await apps[1].set(browser, { user: 'alice' });
    await slow[1](setting({ mfa: true }));
    await expectEverywhere({ ...ALICE, accountId: 1 });
  });

  test('a slow logout counts, though the account was switched meanwhile', async () => {
    const { apps, browser, expectEverywhere } = await start(framework, { user: 'alice', accountId: 1 });
    const finish = await apps[0].begin(browser);
    await apps[1].set(browser, { accountId: 2 });
    await finish(removing('user'));
    await expectEverywhere({ accountId: 1 });
  });

  test("the earlier user's renewal gives the next no time", async () => {
    const pass = movableClock();
    const { network, apps, browser, expectEverywhere } = await start(framework, ALICE);
    network.cut(apps[0].node);
    await apps[0].set(browser, { user: 'bob' });
    pass(30 * MINUTE);
    await apps[1].read(browser);
    await settle(network);
    pass(HOUR - 25 * MINUTE);
    await expectEverywhere({});
  });

  test('with merge: false, a socket that saves what it loaded undoes a change since', async () => {
    const { apps, browser, expectEverywhere } = await start(framework, { room: 'lobby' }, { merge: false });
    const socket = await apps[0].begin(browser);
    await apps[1].set(browser, { room: 'game' });
    await socket((visit) => setting({ room: 'lobby' })(visit) && visit.save());
    await expectEverywhere({ room: 'lobby' });
  });
});
