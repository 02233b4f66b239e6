import { execFile } from 'node:child_process';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { inspectFile } from 'tablemesh';
import { Config } from 'tablemesh/config';
import { SessionStore } from 'tablemesh/express-session';
import { expect, test } from 'vitest';
import {
  closedAddress,
  environment,
  expectRefusal,
  fill,
  jsonLines,
  MAIN,
  run,
  runJson,
  serve,
} from '../../cli/command.js';
import { changesOf } from '../../disk/changes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, linked, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const SESSIONS = 'tablemesh:sessions';
const scratchPath = (name = 'all.tmd') => join(scratchFolder(), name);
const sessionOf = (user, ms = 3_600_000) => ({
  cookie: { originalMaxAge: ms, expires: new Date(Date.now() + ms) },
  user,
});

function shell(node, script) {
  const env = environment({ TABLEMESH_PEERS: node.address, NODE: process.execPath, MAIN });
  return promisify(execFile)('bash', ['-c', `set -o pipefail; t() { "$NODE" "$MAIN" "$@"; }; ${script}`], {
    env,
    cwd: scratchFolder(),
  });
}

async function diff(node, ...args) {
  const { code, stdout, stderr } = await run(node, ['diff', ...args, '--json']);
  const lines = jsonLines(stdout);
  expect({ code, stderr }).toEqual({ code: Number(lines.length > 0), stderr: '' });
  return lines.sort((one, other) => `${one.table} ${one.key}`.localeCompare(`${other.table} ${other.key}`));
}

test('diff compares values and not stamps, against the cluster and between dumps', async () => {
  const [a, b] = await startCluster(2);
  const [before, after] = [scratchPath(), scratchPath()];
  fill(a, 'many', 3000);
  a.table('t').set('same', { a: 1, b: 2 }).set('changed', new Date(0)).set('removed', null).set(1, 1);
  a.table('dropped').set('k', 1);
  a.counters('hits').add('same', 5);
  await a.dump(before);
  expect(await diff(b, before)).toEqual([]);
  fill(b, 'many', 3000);
  b.table('t').set('same', { b: 2, a: 1 }, { ttlMs: 600_000 }).set('changed', 1n).set('1', 1).delete('removed');
  for (const amount of [2, -2]) b.counters('hits').add('same', amount);
  b.counters('hits').add('new');
  await b.drop('dropped');
  await b.dump(after);
  const expected = [
    { table: 'dropped', key: 'k', change: 'removed', before: 1 },
    { table: 'hits', key: 'new', change: 'added', after: 1 },
    { table: 't', key: '1', change: 'added', after: 1 },
    {
      table: 't',
      key: 'changed',
      change: 'changed',
      before: { $date: '1970-01-01T00:00:00.000Z' },
      after: { $bigint: '1' },
    },
    { table: 't', key: 'removed', change: 'removed', before: null },
  ];
  expect(await diff(a, before)).toEqual(expected);
  expect(await diff(await closedAddress(), before, after)).toEqual(expected);
  expect(await diff(a, before, '--table', 'dropped')).toEqual(expected.slice(0, 1));
  expectRefusal(await run(a, ['diff', before, '--table', 'typo']), 2, /Neither side has a table "typo"/);
  expectRefusal(await run(await closedAddress(), ['diff', before]), 2, /No cluster answers/);
});

test('diff masks sessions and the config, and a masked key restores nothing', async () => {
  const [node, file] = [await startNode(), scratchPath()];
  const [store, config] = [new SessionStore({ node }), new Config(node)];
  await Promise.all([store.set('secret-id', sessionOf('secret-ann')), config.set('password', 'secret-one')]);
  await node.dump(file);
  await Promise.all([store.set('secret-id', sessionOf('secret-bob')), config.set('password', 'secret-two')]);
  const dots = { change: 'changed', before: '••••••••', after: '••••••••' };
  const lines = await diff(node, file, '--table', SESSIONS, '--table', 'tablemesh:config');
  expect(lines).toEqual([
    { table: 'tablemesh:config', key: 'password', ...dots },
    { table: SESSIONS, key: expect.stringMatching(/^•••• \w{16}$/), ...dots },
  ]);
  expect(JSON.stringify(await run(node, ['diff', file]))).not.toContain('secret');
  expect(JSON.stringify(await diff(node, file, '--reveal'))).toMatch(/secret-one.*secret-two.*secret-id.*secret-ann/);
  const input = JSON.stringify(lines[1]);
  expectRefusal(await run(node, ['restore', file, '--table', SESSIONS, '--keys-from', '-'], { input }), 1, /masked/);
});

test('a dry run counts what differs, and restore puts back the chosen rows alone', async () => {
  const [node, file] = [await startNode(), scratchPath()];
  const table = fill(node, 't', 5000).set('u:1', 1).set('-dash', 1);
  node.table('other').set(1, 1);
  await node.dump(file);
  for (let key = 0; key < 340; key++) table.set(key, 'corrupt');
  table.set('u:1', 2).set('u:2', 2).set('-dash', 2).set('new', 2).delete(4000);
  node.table('other').set(1, 2);
  const restore = async (...args) => (await runJson(node, ['restore', file, ...args]))[0].tables;
  expect(await restore('--mode', 'replace', '--exclude', 'other', '--dry-run')).toEqual([
    changesOf('t', { added: 1, changed: 342, removed: 2, same: 4659 }),
  ]);
  expectRefusal(await run(node, ['restore', file, '--key', '1']), 2, /Name the table/);
  expectRefusal(await run(node, ['restore', file, '--table', 't', '--key', '1', '--key', 'x']), 1, /no row t\["x"\]/);
  expect(await restore('--table', 't', '--key', '1', '--key', '-dash')).toEqual([changesOf('t', { changed: 2 })]);
  const keys = scratchPath('keys.txt');
  writeFileSync(keys, Buffer.from('\ufeff2\r\n\r\n 3 \r\n"new"', 'utf16le'));
  expect(await restore('--table', 't', '--keys-from', keys, '--mode', 'replace')).toEqual([
    changesOf('t', { changed: 2, removed: 1 }),
  ]);
  expect(await restore('--table', 't', '--prefix', 'u:', '--mode', 'replace')).toEqual([
    changesOf('t', { changed: 1, removed: 1 }),
  ]);
  expect([table.get(1).id, table.get(3).id, table.get(4), table.get('u:1'), table.has('u:2'), table.has(4000)]).toEqual(
    [1, 3, 'corrupt', 1, false, false],
  );
  expect(node.table('other').get(1)).toBe(2);
});

test('--revive loads the rows that have expired, from a dump and from an export', async () => {
  const [node, file] = [await startNode(), scratchPath()];
  const table = node.table('t').set('k', 1, { ttlMs: 1000 });
  await node.dump(file, { allowStale: true });
  await eventually(() => expect(table.size).toBe(0));
  expect((await run(node, ['restore', file])).stderr).toMatch(/1 expired.*--revive/s);
  const input = (await run(node, ['export', '--from', file])).stdout;
  await runJson(node, ['import', 'copy', '-', '--revive', '1h'], { input });
  await runJson(node, ['restore', file, '--revive', '1h']);
  for (const one of [table, node.table('copy')]) expect(one.expiresAt('k') - Date.now()).toBeGreaterThan(3_000_000);
});

test('a dump goes through pipes, and one that is cut short at either end fails', async () => {
  const [source, node] = [await startNode(), await startNode()];
  fill(source, 't', 20_000);
  const there = `--peers ${node.address}`;
  await expect(shell(source, `t dump - | head -c 500000 | t restore - ${there}`)).rejects.toMatchObject({
    stderr: expect.stringMatching(/^(?=.*not written whole)(?=.*standard input is truncated)/s),
  });
  expect(node.tables()).toEqual([]);
  await shell(
    source,
    `t dump - | gzip > x.gz && gunzip -c x.gz | t restore - ${there} && t diff <(gunzip -c x.gz) ${there}`,
  );
  expect(node.table('t').size).toBe(20_000);
});

test('dump --keep makes its folder, keeps the latest, and loses none to a dump that fails', async () => {
  const [node, folder] = [await startNode(), scratchPath('backups')];
  node.table('t').set('k', 1);
  const made = [];
  while (made.length < 3) made.push((await runJson(node, ['dump', folder, '--keep', '2']))[0]);
  expect((await run(await closedAddress(), ['dump', folder, '--keep', '1'])).code).toBe(1);
  expect([readdirSync(folder), made[2].removed]).toEqual([
    made.slice(1).map(({ file }) => basename(file)),
    [made[0].file],
  ]);
  expect([(await inspectFile(made[2].file)).rows, statSync(folder).mode & 0o077]).toEqual([1, 0]);
});

test('a member with a heap of 128 MiB takes a dump of 97 MiB', { timeout: 120_000 }, async () => {
  const [source, file] = [await startNode(), scratchPath()];
  const table = source.table('t');
  for (let key = 0; key < 100_000; key++) table.set(key, 'x'.repeat(1010));
  expect((await source.dump(file)).bytes).toBeGreaterThan(97 * 2 ** 20);
  const server = await serve([], { NODE_OPTIONS: '--max-old-space-size=128' });
  expect(await runJson(server, ['restore', file])).toMatchObject([{ restored: 100_000 }]);
});

test("an export keeps a session's shortened life and a cache's tags", async () => {
  const network = await startNetwork(2);
  const [a, b] = network.nodes;
  const [here, there] = [a, b].map((node) => new SessionStore({ node }));
  await here.set('sid', sessionOf('ann', 30 * 86_400_000));
  const [shortened, saved] = [await here.get('sid'), await there.get('sid')];
  network.cut(a);
  await here.set('sid', Object.assign(shortened, sessionOf('ann', 60_000)));
  await there.set('sid', Object.assign(saved, { cart: 1 }));
  network.heal();
  await linked(a, b);
  await a.catchUp();
  a.cache('pages')
    .set('tagged', 1, { tags: ['news'] })
    .set('plain', 1);
  const other = await startNode();
  for (const name of [SESSIONS, 'pages'])
    await runJson(other, ['import', name, '-'], { input: (await run(a, ['export', name])).stdout });
  const [{ expiresAt }] = await runJson(other, ['get', SESSIONS, 'sid']);
  expect(expiresAt - Date.now()).toBeLessThanOrEqual(60_000);
  other.cache('pages').deleteByTag('news');
  expect([...other.cache('pages').keys()]).toEqual(['plain']);
});

test('tables counts the keys too, and scan finds the largest rows and those of a prefix', async () => {
  const node = await startNode();
  const [keys, blobs] = [node.table('keys'), fill(node, 'blobs', 5000)];
  for (let at = 0; at < 10_000; at++) keys.set(String(at).padEnd(1000, '.'), at);
  blobs.set('u:big', Buffer.alloc(50_000)).set('u:small', 1).set('huge', Buffer.alloc(90_000));
  const [[, { bytes }]] = await runJson(node, ['tables']);
  expect([bytes > 1e7, bytes < 1.2e7]).toEqual([true, true]);
  expect(await runJson(node, ['scan', 'blobs', '--largest', '2'])).toEqual([
    { key: 'huge', bytes: expect.closeTo(90_000, -2) },
    { key: 'u:big', bytes: expect.closeTo(50_000, -2) },
  ]);
  expect((await runJson(node, ['scan', 'blobs', '--prefix', 'u:'])).map(({ key }) => key)).toEqual([
    'u:big',
    'u:small',
  ]);
});

test('clear and drop need a yes, reach every member, and log sessions out for good', async () => {
  const [a, b] = await startCluster(2);
  fill(a, 't', 3000);
  for (const node of [a, b]) node.counters('hits').add('/');
  const store = new SessionStore({ node: b });
  await store.set('sid', sessionOf('ann'));
  const inFlight = await store.get('sid');
  for (const command of ['clear', 'drop']) expectRefusal(await run(a, [command, 't']), 2, /Give --yes/);
  expectRefusal(await run(a, ['drop', 'typo', '--yes']), 1, /no table "typo"/);
  expect(await runJson(a, ['clear', 't', '--yes'])).toEqual([{ table: 't', deleted: 3000 }]);
  for (const table of ['hits', SESSIONS]) await runJson(a, ['clear', table, '--yes']);
  await store.set('sid', Object.assign(inFlight, { cart: 1 }));
  expect(b.tables().map(({ size }) => size)).toEqual([0, 0, 0]);
  await runJson(a, ['drop', 't', '--yes']);
  expect(b.tables().map(({ name }) => name)).not.toContain('t');
});

test("a line of diff restores no other table's row of that key", async () => {
  const [node, file] = [await startNode(), scratchPath()];
  const users = node.table('users').set('1', 'old');
  await node.dump(file);
  users.set('1', 'bad').set('3', 'good');
  const [own, other] = [
    '{"table":"users","key":"1","change":"changed"}\n',
    '{"table":"orders","key":"3","change":"added"}\n',
  ];
  const args = ['restore', file, '--keys-from', '-', '--mode', 'replace'];
  expectRefusal(await run(node, args, { input: other }), 1, /no keys of that table/);
  await runJson(node, args, { input: own + other });
  expect(Object.fromEntries(users)).toEqual({ 1: 'old', 3: 'good' });
});
