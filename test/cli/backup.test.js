import { lstatSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspectFile } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';
import { Documents } from 'tablemesh/documents';
import { SessionStore } from 'tablemesh/express-session';
import { expect, test } from 'vitest';
import { changesOf } from '../disk/changes.js';
import { hostOf } from '../support/inside.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';
import { closedAddress, expectRefusal, fill, run, runJson, serve, start } from './command.js';

const HOUR_MS = 3_600_000;

async function writeEveryKind(a, b) {
  a.table('users')
    .set('ann', { since: new Date(5), tags: new Set([1n]) }, { ttlMs: HOUR_MS })
    .set(1, 'lasting');
  a.cache('pages').set('/', 'home', { ttlMs: 2 * HOUR_MS });
  a.counters('hits').add('/', 2, { ttlMs: 3 * HOUR_MS });
  new Documents(a, 'carts', { ttlMs: 4 * HOUR_MS }).open('ann').getMap('items').set('tea', 1);
  await a.flush();
  b.counters('hits').add('/', 3);
  new Documents(b, 'carts', { ttlMs: 4 * HOUR_MS }).open('ann').getMap('items').set('jam', 2);
  const cookie = { originalMaxAge: 5 * HOUR_MS, expires: new Date(Date.now() + 5 * HOUR_MS) };
  await new SessionStore({ node: b }).set('sid', { cookie, user: 'ann' });
  await b.flush();
}

async function readEveryKind(node) {
  const [users, pages, hits, carts] = [
    node.table('users'),
    node.cache('pages'),
    node.counters('hits'),
    new Documents(node, 'carts'),
  ];
  return {
    plain: [users.get('ann'), users.expiresAt('ann'), users.get(1), users.expiresAt(1)],
    cached: [pages.get('/'), pages.expiresAt('/')],
    counter: [hits.get('/'), hits.expiresAt('/')],
    document: [carts.open('ann').getMap('items').toJSON(), carts.expiresAt('ann')],
    session: [
      await new SessionStore({ node }).get('sid'),
      hostOf(node).tables.merging('sessions', 'tablemesh:sessions').expiresAt('sid'),
    ],
  };
}

test('dump, stop everything, serve and restore give back every kind of row with its deadline', async () => {
  const file = join(scratchFolder(), 'all.tmd');
  const [a, b] = await startCluster(2);
  await writeEveryKind(a, b);
  await new Beacon(a).register({ resource: 'web' });
  const before = await readEveryKind(a);
  const deadline = expect.any(Number);
  expect(before).toEqual({
    plain: [{ since: new Date(5), tags: new Set([1n]) }, deadline, 'lasting', undefined],
    cached: ['home', deadline],
    counter: [5, deadline],
    document: [{ tea: 1, jam: 2 }, deadline],
    session: [expect.objectContaining({ user: 'ann' }), deadline],
  });
  expect(await runJson(a, ['dump', file])).toEqual([{ tables: 5, rows: 6, bytes: statSync(file).size }]);
  await Promise.all([a.close(), b.close()]);

  const server = await serve();
  expect(await run(server, ['restore', file])).toEqual({
    code: 0,
    stdout: '',
    stderr: expect.stringMatching(/^TABLE +ADDED .*\nusers +2 +0 .*\nRestored 6 rows\.\n$/s),
  });
  const node = await startNode({ peers: [server.address] });
  expect(await readEveryKind(node)).toEqual(before);
  await runJson(server, ['restore', file, '--mode', 'overwrite']);
  expect(await readEveryKind(node)).toEqual(before);
  expect(new Beacon(node).nodes()).toEqual([]);
});

test('export and import carry every kind of row with its deadline', async () => {
  const [a, b] = await startCluster(2);
  await writeEveryKind(a, b);
  const other = await startNode();
  const copy = async ({ name }) =>
    runJson(other, ['import', name, '-'], { input: (await run(a, ['export', name])).stdout });
  await Promise.all(a.tables().map(copy));
  expect(await readEveryKind(other)).toEqual(await readEveryKind(a));
});

test('an edit that a delete made void is not exported', async () => {
  const node = await startNode();
  const carts = new Documents(node, 'carts');
  for (const key of ['kept', 'void']) carts.open(key).getMap().set('tea', 1);
  // A delete that had not seen the edit, as a node that has not opened the documents holds the two.
  const file = join(scratchFolder(), 'carts.tmd');
  hostOf(node).tables.merging('documents', 'carts').write('void', { deadline: 0, replaces: [] });
  await node.dump(file);
  for (const from of [[], ['--from', file]])
    expect(await runJson(node, ['export', 'carts', ...from])).toMatchObject([{ key: 'kept' }]);
});

test.each([
  ['keep', { restored: 1, skipped: 1, deleted: 0 }, { changed: 'new', deleted: 'old', added: 'new' }],
  ['replace', { restored: 2, skipped: 0, deleted: 1 }, { changed: 'old', deleted: 'old' }],
])('restore --mode %s does what its dry run said, to the named table alone', async (mode, counts, rows) => {
  const file = join(scratchFolder(), 'rows.tmd');
  const node = await startNode();
  const table = node.table('t').set('changed', 'old').set('deleted', 'old');
  node.table('other').set('a', 1);
  await node.dump(file);
  node.table('other').set('b', 2).delete('a');
  table.set('changed', 'new').set('added', 'new').delete('deleted');
  const args = ['restore', file, '--table', 't', '--mode', mode];

  const tables = [
    changesOf('t', { added: 1, changed: counts.restored - 1, removed: counts.deleted, skipped: counts.skipped }),
  ];
  const result = { ...counts, expired: 0, leftOut: [], tables };
  expect(await runJson(node, [...args, '--dry-run'])).toEqual([{ ...result, dryRun: true }]);
  expect(Object.fromEntries(table)).toEqual({ changed: 'new', added: 'new' });
  expect(await runJson(node, args)).toEqual([{ ...result, dryRun: false }]);
  expect(Object.fromEntries(table)).toEqual(rows);
  expect([...node.table('other')]).toEqual([['b', 2]]);
});

test('a restore that cannot be done whole changes nothing', async () => {
  const folder = scratchFolder();
  const [good, altered, cut] = ['good', 'altered', 'cut'].map((name) => join(folder, name));
  const source = openNode();
  fill(source, 'many', 5000);
  source.table('hits').set('/', 1);
  await source.dump(good);
  const bytes = readFileSync(good);
  writeFileSync(cut, bytes.subarray(0, -1));
  bytes[bytes.length - 100] ^= 1;
  writeFileSync(altered, bytes);
  const node = await startNode();
  node.counters('hits');

  const refusals = [
    [['restore', altered], /altered or damaged/],
    [['restore', cut], /truncated/],
    [['restore', good], /"hits" is of type counters, not table/],
    [['restore', good, '--table', 'few'], /has no table "few".*"many", "hits"/],
    [['restore', join(folder, 'missing')], /no such file/],
    [['inspect', altered], /altered or damaged/],
    [['export', 'many', '--from', cut], /truncated/],
  ];
  await Promise.all(refusals.map(async ([args, pattern]) => expectRefusal(await run(node, args), 1, pattern)));
  expect(node.tables()).toEqual([{ name: 'hits', type: 'counters', size: 0 }]);
});

test('inspect and export --from read a dump with no cluster', async () => {
  const file = join(scratchFolder(), 'rows.tmd');
  const node = openNode({ cluster: 'shop' });
  fill(node, 'many', 1500);
  node.counters('hits').add('/', 4, { ttlMs: HOUR_MS });
  await node.dump(file);
  const nowhere = await closedAddress();
  const [shown, [info], lines] = await Promise.all([
    run(nowhere, ['inspect', file]),
    runJson(nowhere, ['inspect', file]),
    runJson(nowhere, ['export', 'hits', '--from', file]),
  ]);
  expect(shown.stdout).toMatch(
    /^An intact dump of cluster shop, made \S+: 1,501 rows, .*\n\nTABLE {2}TYPE {7}ROWS\nmany {3}table {5}1,500\nhits {3}counters {6}1\n$/,
  );
  expect(info).toEqual(await inspectFile(file));
  expect(lines).toEqual([{ key: '/', value: 4, expiresAt: node.counters('hits').expiresAt('/'), type: 'counters' }]);
});

test('a dump that fails or is interrupted leaves the last one whole, and nothing beside it', async () => {
  const folder = scratchFolder();
  const file = join(folder, 'last.tmd');
  writeFileSync(file, 'the last dump');
  const node = await startNode();
  expectRefusal(await run(node, ['dump', file, '--table', 'missing']), 1, /no table "missing"/);
  expectRefusal(await run(node, ['dump', file, '--keep', '1']), 2, /for a folder/);

  // A member that is still joining keeps the dump waiting.
  const joining = openNode({
    secret: SECRET,
    listen: '127.0.0.1:0',
    peers: [await closedAddress()],
    joinTimeoutMs: 60_000,
  });
  const dump = start(await eventually(() => joining.address.trim()), ['dump', file]);
  await eventually(() => expect(readdirSync(folder)).toHaveLength(2));
  dump.child.kill('SIGINT');
  expect(await dump.ended).toEqual({ code: 130, stdout: '', stderr: '' });
  expect(readdirSync(folder)).toEqual(['last.tmd']);
  expect(readFileSync(file, 'utf8')).toBe('the last dump');
});

test('a dump to a link replaces the file that it leads to', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'real'), '');
  symlinkSync('real', join(folder, 'link'));
  await runJson(await startNode(), ['dump', join(folder, 'link')]);
  expect(lstatSync(join(folder, 'link')).isSymbolicLink()).toBe(true);
  expect(await inspectFile(join(folder, 'real'))).toMatchObject({ kind: 'dump', rows: 0 });
});
