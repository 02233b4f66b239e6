import { SessionStore } from 'tablemesh/express-session';
import { expect, test } from 'vitest';
import { openNode, recordingLogger } from '../../support/nodes.js';

/** With merging, one request changes `first` to `next`, and a slower one then saves a cart. */
async function race(first, next, options) {
  const logger = recordingLogger();
  const store = new SessionStore({ node: openNode({ logger }), merge: true, ...options });
  await store.set('id', first);
  const [quick, slow] = [await store.get('id'), await store.get('id')];
  await store.set('id', Object.assign(quick, next));
  await store.set('id', Object.assign(slow, { cart: 1 }));
  return { session: await store.get('id'), warnings: logger.lines.filter(({ level }) => level === 'warn') };
}

test.each([
  ['id', (id, name) => ({ user: { id, name } })],
  ["MongoDB's _id", (_id, name) => ({ user: { _id, name } })],
  ['an _id in extended JSON', ($oid, name) => ({ user: { _id: { $oid }, name } })],
  ["OpenID's sub", (sub, email) => ({ user: { iss: 'https://a', sub, email } })],
  ["Firebase's uid", (uid, displayName) => ({ currentUser: { uid, displayName } })],
  ['uuid', (uuid, username) => ({ user: { uuid, username } })],
  ['ID', (ID, name) => ({ user: { ID, name } })],
  ['user_id', (user_id, name) => ({ user: { user_id, name } })],
  ['userId', (userId, name) => ({ user: { userId, name } })],
  ["MSAL's homeAccountId", (homeAccountId, name) => ({ account: { homeAccountId, name } })],
  ["SAML's nameID, under Passport", (nameID, name) => ({ passport: { user: { nameID, name } } })],
  ['an _id, under Passport', (_id, name) => ({ passport: { user: { _id, name } } })],
  ['a profile beside its tokens', (id, accessToken) => ({ passport: { user: { profile: { id }, accessToken } } })],
  ['a username', (username, email) => ({ user: { username, email, accountId: 1 } })],
  ['an email', (email, name) => ({ user: { email, name } })],
  ['userId, beside a username and an email', (userId, name) => ({ userId, username: name, email: name })],
])('a user who is known by %s can be edited beside another change, and replaced by nobody else', async (_, user) => {
  expect(await race(user('1', 'Ann'), user('1', 'Anne'))).toEqual({
    session: { ...user('1', 'Anne'), cart: 1 },
    warnings: [],
  });
  expect(await race(user('1', 'Ann'), user('2', 'Ann'))).toEqual({ session: user('2', 'Ann'), warnings: [] });
});

test.each([
  ['another issuer', { user: { sub: 1, iss: 'a' } }, { user: { sub: 1, iss: 'b' } }],
  ['another provider', { user: { id: 1, provider: 'a' } }, { user: { id: 1, provider: 'b' } }],
  ['one of two ids', { user: { id: 1, uid: 1 } }, { user: { id: 1, uid: 2 } }],
  ['an id that is cleared', { user: { _id: 1, email: 'a' } }, { user: { _id: null, email: 'a' } }],
  ['a sub that is removed', { user: { sub: 1, email: 'a' } }, { user: { email: 'a' } }],
  ["Passport's logout", { passport: { user: { _id: 1 } } }, { passport: {} }],
  ['a username with no id beside it', { username: 'ann', accountId: 1 }, { username: 'bob', accountId: 1 }],
  ['a username that is cleared', { userId: 1, username: 'ann' }, { userId: 1, username: null }],
  ['an email that identity names', { userId: 1, email: 'a' }, { userId: 1, email: 'b' }, ['userId', 'email']],
])('%s is a change of user', async (_, first, next, identity = undefined) => {
  expect((await race(first, next, { identity })).session).toEqual(next);
});

test('a user with no id cannot be told from another, and the log says how to mend that', async () => {
  const { session, warnings } = await race({ user: { badge: 5, name: 'Ann' } }, { user: { badge: 5, name: 'Anne' } });
  expect(session).toEqual({ user: { badge: 5, name: 'Anne' } });
  expect(warnings).toMatchObject([{ field: 'user', message: expect.stringContaining('identity option') }]);
  expect(JSON.stringify(warnings)).not.toContain('Ann');

  const mended = await race({ badge: 5, user: { name: 'Ann' } }, { user: { name: 'Anne' } }, { identity: ['badge'] });
  expect(mended).toEqual({ session: { badge: 5, user: { name: 'Anne' }, cart: 1 }, warnings: [] });
});
