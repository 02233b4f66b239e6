// Usage: node test/disk/make-fixtures.js VERSION
// Has that release write test/fixtures/VERSION: an earlier one from git history, or this one as it was last built. The
// files stand for what users have on their disks, so they are never made again, and this refuses a folder that exists.

import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { manifest, ROOT } from '../package/manifest.js';
import { buildRelease } from '../system/release/build.js';

const version = process.argv[2];
const release = version === manifest.version ? ROOT : await buildRelease(version);
const { exports } = JSON.parse(readFileSync(join(release, 'package.json'), 'utf8'));
const file = (path) => import(pathToFileURL(join(release, path)));
const load = (subpath) => file(exports[subpath].import.default);
const { createNode } = await load('.');
const { DEADLINE, writeEveryTable } = await file('test/disk/every-table.js');

/** What the services and the stores keep. 0.1.0 has neither tags nor atomic calls, and 0.2.0 no array keys. */
async function writeServices(node, round) {
  await new (await load('./config')).Config(node).set(`rounds.${round}`, true);
  await new (await load('./keyv')).KeyvStore({ node }).set(round, `keyv ${round}`);
  const cookie = { originalMaxAge: DEADLINE - Date.now(), expires: new Date(DEADLINE) };
  const { SessionStore } = await load('./express-session');
  await new SessionStore({ node, name: 'express' }).set(round, { cookie, user: { _id: round }, cart: [1] });
  if (!exports['./atomic']) return;

  const menus = node.cache('menus');
  for (const tag of ['kept', 'deleted']) menus.set(`${round} ${tag}`, tag, { tags: [tag, round] });
  menus.deleteByTag('deleted');
  const atomic = new (await load('./atomic')).Atomic(node);
  const exact = node.table('exact');
  await atomic.increment(exact, 'count', 21);
  for (const key of [round, 'taken']) await atomic.setNew(exact, key, 1);
  await atomic.take(exact, 'taken');
  await atomic.lock('fixture', ({ fencingToken }) => atomic.update(exact, 'token', () => fencingToken));
  if (!node.bag) return;

  const events = node.table('events').set([round, -1.5], 'fraction').set([round, 'a\0b'], 'text');
  events.set([round, 'online'], 'ephemeral', { ephemeral: true });
  await atomic.transaction((tx) => tx.set(events, [round, 7], 'committed'));
  node.bag('rooms').add('lobby', round);
}

const folder = join(ROOT, 'test/fixtures', version);
const options = { name: 'writer', cluster: 'fixtures', dataDir: join(folder, 'data') };
// From 0.3.0 on, the folder of a member holds more than that of a local store.
if (exports['./client']) Object.assign(options, { listen: '127.0.0.1:0', secret: 'the secret of the fixtures' });
const createdAt = Date.now();
Date.now = () => createdAt;
mkdirSync(folder);

// The first round ends up in the snapshot, and the second, by another origin, in the log.
let node = createNode(options);
await node.ready();
await writeEveryTable(node, 'first');
await writeServices(node, 'first');
await node.close();

const { DEFAULT_SETTINGS } = await file('dist/base/settings.js');
const { compactAfterBytes } = DEFAULT_SETTINGS;
DEFAULT_SETTINGS.compactAfterBytes = 1;
node = createNode(options);
await node.ready();
node.table('values').delete('starts a compaction');
while (node.stats().disk.snapshotBytes === 0) await setImmediate();
await node.close();

DEFAULT_SETTINGS.compactAfterBytes = compactAfterBytes;
node = createNode(options);
await node.ready();
await writeEveryTable(node, 'second');
await writeServices(node, 'second');
await node.dump(join(folder, 'all.dump'));
await node.close();
