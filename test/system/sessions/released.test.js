import { expect, test } from 'vitest';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { startMember } from '../release/members.js';

async function startApp(version, options, storeOptions) {
  const member = await startMember(version, { joinTimeoutMs: 500, ...options });
  await member.run(async (own, given) => {
    own.store = new (await own.load('./express-session')).SessionStore({
      node: own.node,
      saveWaitMs: 20_000,
      ...given,
    });
  }, storeOptions);
  const request = (fields) =>
    member.run(async ({ store }, changes) => {
      const session = Object.assign((await store.get('id')) ?? {}, changes);
      if (changes) await store.set('id', session);
      return session;
    }, fields);
  return { ...member, request, stop: () => member.run(({ node }) => node.close()) };
}

/** Two folders of `version` hold one session, and each then takes one of `changes` without the other. */
async function divergedFolders(version, storeOptions, changes) {
  const folders = [scratchFolder(), scratchFolder()];
  const first = await startApp(version, { dataDir: folders[0] }, storeOptions);
  const second = await startApp(version, { dataDir: folders[1], peers: [first.address] }, storeOptions);
  await first.request({ user: { _id: 1 }, orgId: 1 });
  await second.stop();
  await first.request(changes[0]);
  await first.stop();
  const alone = await startApp(version, { dataDir: folders[1] }, storeOptions);
  await alone.request(changes[1]);
  await alone.stop();
  return folders;
}

test.each([
  ['merged', {}, { role: 'owner' }],
  ['saved whole', { merge: false }, {}],
])('concurrent changes that the last release %s read as they did, and can be saved over', async (_, options, kept) => {
  const folders = await divergedFolders('released', options, [{ role: 'owner' }, { orgId: 2 }]);
  const a = await startApp('present', { dataDir: folders[0] });
  const b = await startApp('present', { dataDir: folders[1], peers: [a.address] });
  const expected = { user: { _id: 1 }, orgId: 2, ...kept };
  for (const app of [a, b]) await eventually(async () => expect(await app.request()).toEqual(expected));
  await a.request({ cart: 1 });
  expect(await b.request()).toEqual({ ...expected, cart: 1 });
});

test('two whole saves that meet on a node of the last release do not mix where it relays them', async () => {
  const folders = await divergedFolders('present', {}, [{ role: 'owner' }, { orgId: 2 }]);
  const relay = await startApp('released');
  for (const dataDir of folders) {
    const app = await startApp('present', { dataDir, peers: [relay.address] });
    await app.run(({ node }) => node.flush());
    await app.stop();
  }
  const later = await startApp('present', { peers: [relay.address] });
  expect(await later.request()).toEqual({ user: { _id: 1 }, orgId: 2 });
  await relay.request({ role: undefined, cart: 1 });
  expect(await later.request()).toEqual({ user: { _id: 1 }, orgId: 2, cart: 1 });
});
