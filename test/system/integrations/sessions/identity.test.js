import { describe, expect, test } from 'vitest';
import {
  FRAMEWORKS,
  HOUR,
  MINUTE,
  movableClock,
  setting,
  settle,
  startApp,
  startApps,
} from '../../../integrations/sessions/apps.js';
import { Browser } from '../../../integrations/sessions/browser.js';
import { startNetwork } from '../../../support/network.js';

const ALICE = { user: 'alice', mfa: false };
const MERGING = { merge: true };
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

    describe.each([false, true])('with merge: %s', (merge) => {
      test.each(['before', 'after'])("alice's second factor, saved %s bob logs in, is not bob's", async (when) => {
        const actions = [setting({ mfa: true, seen: 1 }), setting({ user: 'bob' })];
        const expectEverywhere = await race(ALICE, when === 'before' ? actions : actions.reverse(), { merge });
        await expectEverywhere({ user: 'bob', mfa: false });
      });

      test('nor does it outlast her logout', async () => {
        await (await race(ALICE, [removing('user'), setting({ mfa: true })], { merge }))({ mfa: false });
        await (await race(ALICE, [({ logOut }) => logOut(), setting({ mfa: true })], { merge }))({});
      });

      test('of two logins into one anonymous session, the later stands whole', async () => {
        const actions = [setting({ user: 'alice', mfa: true }), setting({ user: 'bob' })];
        await (await race({ cart: 1 }, actions, { merge }))({ cart: 1, user: 'bob' });
      });
    });

    test.each([
      ['a role on another organisation', { orgId: 1 }, { orgId: 2 }, { role: 'owner' }],
      ['a mark on another address', { pendingEmail: 'ann@a' }, { pendingEmail: 'eve@e' }, { verified: true }],
    ])('by default the later of two saves stands whole, and never puts %s', async (_, fields, one, other) => {
      const first = { user: 'ann', ...fields };
      await (await race(first, [setting(one), setting(other)]))({ ...first, ...other });
      await (await race(first, [setting(other), setting(one)]))({ ...first, ...one });
    });

    test.each([
      ['changes nothing', undefined],
      ['saves what it loaded', ({ save }) => save()],
      ['only shortens the cookie', ({ setMaxAge }) => setMaxAge(30 * MINUTE)],
      ['only lengthens the cookie', ({ setMaxAge }) => setMaxAge(2 * HOUR)],
    ])('a later request that %s gives back no right that was revoked', async (_, action) => {
      await (await race({ user: 'ann', admin: true }, [removing('admin'), action]))({ user: 'ann' });
    });

    test('a logout by a flag, or a change of a field that identity names, is not undone by a later save', async () => {
      const cart = setting({ cart: 1 });
      await (await race({ loggedIn: true }, [setting({ loggedIn: false }), cart]))({ loggedIn: false });
      const demoted = { user: 'ann', role: 'guest' };
      await (await race({ ...demoted, role: 'admin' }, [setting(demoted), cart], { identity: ['user', 'role'] }))(
        demoted,
      );
    });

    test('with merging, a first login keeps other changes', async () => {
      const actions = [setting({ user: 'ann' }), setting({ cart: 1 })];
      await (await race({ cart: 0 }, actions, MERGING))({ user: 'ann', cart: 1 });
    });

    test.each([
      ['_id', (name) => ({ user: { _id: '65f0', name } })],
      ['sub', (name) => ({ user: { sub: 'auth0|7', name } })],
      ['a field of its own', (name) => ({ userId: 7, username: name, email: `${name}@a` })],
    ])('with merging, editing a user whose id is in %s keeps a cart that is saved beside it', async (_, named) => {
      const actions = [setting(named('Anne')), setting({ cart: 1 })];
      for (const order of [actions, actions.toReversed()])
        await (await race(named('Ann'), order, MERGING))({ ...named('Anne'), cart: 1 });
    });
  });

  test('a partition of three ends with the session of one request, which a node that only read does not undo', async () => {
    const pass = movableClock();
    const { network, apps, browser, expectEverywhere } = await start(framework, { user: 'ann', orgId: 1 }, {}, 3);
    for (const { node } of apps) network.cut(node);
    for (const [at, action] of [setting({ role: 'owner' }), setting({ orgId: 2 }), undefined].entries()) {
      pass(5 * MINUTE);
      await apps[at].run(browser, action);
    }
    await expectEverywhere({ user: 'ann', orgId: 2 });
  });

  test('a store that merges mixes nothing into a save that did not', async () => {
    const pass = movableClock();
    const { network, apps, browser, expectEverywhere } = await start(framework, { user: 'ann', orgId: 1 });
    const merging = await startApp(framework, apps[1].node, { store: MERGING });
    network.cut(apps[0].node);
    await apps[0].set(browser, { role: 'owner' });
    pass(5);
    await merging.set(browser, { orgId: 2 });
    await expectEverywhere({ user: 'ann', orgId: 2 });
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
});
