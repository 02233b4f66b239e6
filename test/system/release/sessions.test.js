import { expect, test } from 'vitest';
import { eventually, scratchFolder } from '../../support/nodes.js';
import { startMember } from './members.js';

const HOUR = 3_600_000;

/** Its `request` loads the session `id` and ends as express-session does: with a save if there are `fields`. */
async function startApp(version, options) {
  const member = await startMember(version, options);
  await member.run(async (own) => {
    own.store = new (await own.load('./express-session')).SessionStore({ node: own.node, saveWaitMs: 20_000 });
  });
  const request = (fields, maxAge) =>
    member.run(
      async ({ node, store }, changes, lifeMs) => {
        const session = (await store.get('id')) ?? (changes && { cookie: {} });
        if (!session) return null;
        const originalMaxAge = lifeMs ?? session.cookie.originalMaxAge;
        Object.assign(session, changes, { cookie: { originalMaxAge, expires: new Date(Date.now() + originalMaxAge) } });
        await store[changes ? 'set' : 'touch']('id', session);
        await node.flush();
        return JSON.parse(JSON.stringify({ ...session, cookie: undefined }));
      },
      fields,
      maxAge,
    );
  const pass = (ms) =>
    member.run((_, byMs) => {
      for (const clock of [Date, performance]) {
        const now = clock.now.bind(clock);
        clock.now = () => now() + byMs;
      }
    }, ms);
  return { ...member, request, pass };
}

test('a mixed cluster shares a session through a change of user, a cut, renewals by the cut terms, and its end', async () => {
  const released = await startApp('released');
  const present = await startApp('present', { peers: [released.address] });
  const pass = (ms) => Promise.all([released.pass(ms), present.pass(ms)]);
  await released.request({ user: 'alice', mfa: true }, 100 * HOUR);
  expect(await present.request({ user: 'bob', mfa: undefined })).toEqual({ user: 'bob' });
  expect(await released.request({ cart: 1 })).toEqual({ user: 'bob', cart: 1 });
  await present.request(undefined, HOUR);
  for (const app of [released, released, present, released]) {
    await pass(0.75 * HOUR);
    expect(await app.request()).toEqual({ user: 'bob', cart: 1 });
  }
  await released.request({ cart: 2 });
  await pass(1.25 * HOUR);
  for (const app of [released, present]) expect(await app.request()).toBeNull();
});

test('a released node relays the rules between two present ones that never meet', async () => {
  const folders = [scratchFolder(), scratchFolder()];
  const relay = await startApp('released');
  await relay.request({ user: 'alice', mfa: false }, HOUR);
  const visit = async (dataDir, peers, fields) => {
    const app = await startApp('present', peers ? { dataDir, peers } : { dataDir, listen: undefined });
    const session = await app.request(fields);
    await app.run(({ node }) => node.close());
    return session;
  };
  for (const folder of folders) await visit(folder, [relay.address]);
  await visit(folders[0], undefined, { user: 'bob' });
  await visit(folders[1], undefined, { mfa: true });
  const app = await startApp('present', { dataDir: folders[0], peers: [relay.address] });
  await eventually(async () => expect(await relay.run(({ store }) => store.get('id'))).toMatchObject({ user: 'bob' }));
  await app.kill();
  expect(await visit(folders[1], [relay.address])).toEqual({ user: 'bob', mfa: false });
});

test('a released node takes an eviction for a removal', async () => {
  const released = await startApp('released');
  const present = await startMember('present', { peers: [released.address] });
  await released.request({ cart: 1 }, HOUR);
  await present.run(async ({ node, load }) => {
    await new (await load('./express-session')).SessionStore({ node, max: 1 }).set('other', { user: 'ann' });
    await node.flush();
  });
  expect(await released.run(({ store }) => store.ids())).toEqual(['other']);
});
