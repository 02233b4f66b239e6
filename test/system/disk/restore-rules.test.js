import { join } from 'node:path';
import { inspectFile } from 'tablemesh';
import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { SessionStore } from 'tablemesh/express-session';
import { KeyvStore } from 'tablemesh/keyv';
import { createDriver } from 'tablemesh/unstorage';
import { describe, expect, test } from 'vitest';
import { run, runJson } from '../../cli/command.js';
import { rejection, saying } from '../../codec/refusals.js';
import { eventually, openNode, scratchFolder, startNode } from '../../support/nodes.js';

const SESSIONS = 'tablemesh:sessions';
const HOUR_MS = 3_600_000;
const scratchPath = () => join(scratchFolder(), 'all.tmd');

function sessionsOf(node) {
  const store = new SessionStore({ node });
  return {
    logIn: (id, user, lifeMs = HOUR_MS) =>
      store.set(id, { cookie: { originalMaxAge: lifeMs, expires: new Date(Date.now() + lifeMs) }, user }),
    logOut: (id) => store.destroy(id),
    users: (...ids) => Promise.all(ids.map(async (id) => (await store.get(id))?.user)),
  };
}

const LIBRARY = {
  dump: (node, path) => node.dump(path),
  restore: (node, path, options) => node.restore(path, options),
};

/** Each restore is held to what its dry run said. */
const COMMAND_LINE = {
  dump: async (node, path) => (await runJson(node, ['dump', path]))[0],
  async restore(node, path, { mode = 'keep', tables = [] } = {}) {
    const command = ['restore', path, '--mode', mode, ...tables.flatMap((name) => ['--table', name])];
    const [foretold] = await runJson(node, [...command, '--dry-run']);
    const [result] = await runJson(node, command);
    expect(result).toEqual({ ...foretold, dryRun: false });
    return result;
  },
};

describe.each([
  ['the library', LIBRARY],
  ['the command line', COMMAND_LINE],
])('through %s', (_, { dump, restore }) => {
  async function changedSinceDump() {
    const [node, path] = [await startNode(), scratchPath()];
    const sessions = sessionsOf(node);
    await sessions.logIn('changed', 'admin');
    node.table('users').set('ann', 'old');
    await node.dump(path);
    await sessions.logIn('changed', 'guest');
    await sessions.logIn('since', 'bob');
    node.table('users').set('ann', 'new');
    return { node, path, sessions };
  }

  test.each(['overwrite', 'replace'])('a whole dump in mode %s leaves the sessions that there are', async (mode) => {
    const { node, path, sessions } = await changedSinceDump();
    expect(await restore(node, path, { mode })).toMatchObject({ restored: 1, skipped: 1 });
    expect([await sessions.users('changed', 'since'), node.table('users').get('ann')]).toEqual([
      ['guest', 'bob'],
      'old',
    ]);
  });

  test('sessions that are named go back to the dump, and other tables stay', async () => {
    const { node, path, sessions } = await changedSinceDump();
    await restore(node, path, { mode: 'replace', tables: [SESSIONS] });
    expect([await sessions.users('changed', 'since'), node.table('users').get('ann')]).toEqual([
      ['admin', undefined],
      'new',
    ]);
  });

  test('a whole dump does not bring back sessions that were dropped', async () => {
    const { node, path, sessions } = await changedSinceDump();
    await node.drop(SESSIONS);
    await restore(node, path);
    expect(await sessions.users('changed')).toEqual([undefined]);
    await restore(node, path, { tables: [SESSIONS] });
    expect(await sessions.users('changed')).toEqual(['admin']);
  });

  test('a whole dump does not bring back a session that ended because its life was cut', async () => {
    const { node, path, sessions } = await changedSinceDump();
    await sessions.logIn('changed', 'guest', 50);
    await eventually(async () => expect(await sessions.users('changed')).toEqual([undefined]));
    await restore(node, path);
    expect(await sessions.users('changed')).toEqual([undefined]);
  });

  test.each([
    ['newer first', (older, newer) => [newer, older]],
    ['older first', (older, newer) => [older, newer]],
  ])('a dump holds its logouts, restored %s', async (_, inOrder) => {
    const [source, node, older, newer] = [await startNode(), await startNode(), scratchPath(), scratchPath()];
    const sessions = sessionsOf(source);
    await Promise.all([sessions.logIn('out', 'ann'), sessions.logIn('in', 'bob')]);
    await dump(source, older);
    await sessions.logOut('out');
    expect([await dump(source, newer), await inspectFile(newer)]).toMatchObject([{ rows: 1 }, { rows: 1, version: 1 }]);
    for (const path of inOrder(older, newer)) await restore(node, path);
    expect(await sessionsOf(node).users('out', 'in')).toEqual([undefined, 'bob']);
  });

  test.each([
    ['deleted', (cache) => cache.delete('k')],
    ['deleted by its tag', (cache) => cache.deleteByTag('prices')],
    ['cleared', (cache) => cache.clear()],
  ])('a cached row that was %s stays away, unless its cache is named', async (_, invalidate) => {
    const [first, path] = [await startNode(), scratchPath()];
    first.cache('pages').set('k', 'old', { tags: ['prices'] });
    await first.dump(path);
    invalidate(first.cache('pages'));
    const node = await startNode({ peers: [first.address] });
    expect(await restore(node, path, { mode: 'replace' })).toMatchObject({
      restored: 0,
      skipped: 1,
      leftOut: ['pages'],
    });
    expect(node.cache('pages').get('k')).toBeUndefined();
    expect(await restore(node, path, { tables: ['pages'] })).toMatchObject({ restored: 1, leftOut: [] });
    expect(node.cache('pages').get('k')).toBe('old');
  });

  test("the stores' caches and counts fill a new cluster, and are left out of one that has used them", async () => {
    const storesOf = (node) => {
      const [keyv, limits] = [new KeyvStore({ node }), new RateLimitStore({ node })];
      const [cache, items] = ['cache', 'app'].map((base) => createDriver({ node, base }));
      limits.init({ windowMs: HOUR_MS });
      return {
        write: () =>
          Promise.all([keyv.set('k', 'v'), limits.increment('k'), cache.setItem('k', 'v'), items.setItem('k', 'v')]),
        remove: () =>
          Promise.all([keyv.delete('k'), limits.resetKey('k'), cache.removeItem('k'), items.removeItem('k')]),
        held: async () =>
          (await Promise.all([keyv.get('k'), limits.get('k'), cache.getItem('k'), items.getItem('k')])).map(Boolean),
      };
    };
    const [source, node, path] = [await startNode(), await startNode(), scratchPath()];
    await storesOf(source).write();
    await source.dump(path);
    const stores = storesOf(node);
    expect(await stores.held()).toEqual([false, false, false, false]);
    await restore(node, path);
    expect(await stores.held()).toEqual([true, true, true, true]);
    await stores.remove();
    const { leftOut } = await restore(node, path);
    expect(await stores.held()).toEqual([false, false, false, true]);
    expect(leftOut).toHaveLength(3);
  });
});

test.each([
  ['a member', startNode, []],
  ['a local store', openNode, ['pages']],
])('on %s, a cached row that is invalidated while the restore runs stays away', async (_, open, leftOut) => {
  const [source, node, path] = [openNode(), await open(), scratchPath()];
  const pages = source.cache('pages').set('first', 1);
  for (let key = 0; key < 300; key++) pages.set(key, 'old'.padEnd(1000));
  pages.set('deleted', 1).set('tagged', 1, { tags: ['prices'] });
  await source.dump(path);
  const cache = node.cache('pages');
  const restored = node.restore(path);
  while (!cache.has('first')) await new Promise(setImmediate);
  expect(cache.has('deleted')).toBe(false);
  cache.delete('deleted');
  cache.deleteByTag('prices');
  expect(await restored).toMatchObject({ leftOut });
  expect([cache.has(299), cache.has('deleted'), cache.has('tagged')]).toEqual([leftOut.length === 0, false, false]);
});

test('the command says what it left out, and how to have it', async () => {
  const [node, path] = [await startNode(), scratchPath()];
  node.cache('pages').set('k', 1);
  await node.dump(path);
  expect((await run(node, ['restore', path])).stderr).toMatch(/Left out "pages".*--table/);
});

test('a logout is no row of an export', async () => {
  const [node, path] = [await startNode(), scratchPath()];
  const sessions = sessionsOf(node);
  await Promise.all([sessions.logIn('out', 'ann'), sessions.logIn('in', 'bob')]);
  await sessions.logOut('out');
  await node.dump(path);
  for (const command of [['export'], ['export', '--from', path], ['scan']])
    expect(await runJson(node, [...command, SESSIONS])).toMatchObject([{ key: 'in' }]);
});

test('a restore of named tables changes nothing if the file lacks one', async () => {
  const [node, path] = [openNode(), scratchPath()];
  await openNode().table('t').set('k', 1).dump(path);
  expect(await rejection(node.restore(path, { tables: ['t', 'u'] }))).toMatchObject(
    saying('NOT_FOUND', 'no table "u"'),
  );
  expect((await rejection(node.restore(path, { tables: [] }))).code).toBe('INVALID_OPTION');
  expect(node.tables()).toEqual([]);
});
