import { closeSync, existsSync, openSync } from 'node:fs';
import { SessionStore } from 'tablemesh/express-session';
import { expect, test } from 'vitest';
import { engineOf } from '../support/inside.js';
import { eventually, startCluster, startNode } from '../support/nodes.js';
import { expectRefusal, fill, jsonLines, run, runJson, start } from './command.js';

const QUIET = { code: 0, stdout: '', stderr: '' };

test('tables are aligned for people and JSON for scripts', async () => {
  const node = await startNode();
  fill(node, 'users', 1200);
  node.counters('hits').add('/');
  node.cache('東京');
  const [{ stdout }, [tables]] = await Promise.all([run(node, ['tables']), runJson(node, ['tables'])]);
  expect(stdout.split('\n')).toEqual([
    'TABLE  TYPE       ROWS       SIZE',
    expect.stringMatching(/^hits {3}counters {6}1 {6}\d{3} B$/),
    expect.stringMatching(/^users {2}table {5}1,200 {2}2\d\d\.\d KiB$/),
    '東京   cache         0        0 B',
    '',
  ]);
  expect(tables[1]).toEqual({
    name: 'users',
    type: 'table',
    rows: 1200,
    bytes: node.stats().tables.find(({ name }) => name === 'users').memoryBytes,
  });
});

test('set, get and delete are on every member by the time the command exits', async () => {
  const [a, b] = await startCluster(2);
  const before = Date.now();
  const json = '{"since":{"$date":"2030-01-31T12:00:00Z"},"id":9007199254740993}';
  expect(await run(a, ['set', 'users', 'ann', json, '--ttl', '10m'])).toEqual(QUIET);
  const users = b.table('users');
  const expiresAt = users.expiresAt('ann');
  expect(users.get('ann')).toEqual({ since: new Date('2030-01-31T12:00:00Z'), id: 9007199254740993n });
  expect(expiresAt - 600_000).toBeGreaterThanOrEqual(before);
  expect(expiresAt - 600_000).toBeLessThanOrEqual(Date.now());

  const value = { since: { $date: '2030-01-31T12:00:00.000Z' }, id: { $bigint: '9007199254740993' } };
  expect(await run(b, ['get', 'users', 'ann'])).toEqual({ ...QUIET, stdout: `${JSON.stringify(value)}\n` });
  expect(await runJson(b, ['get', 'users', 'ann'])).toEqual([{ key: 'ann', value, expiresAt }]);
  expect(await run(a, ['delete', 'users', 'ann'])).toEqual(QUIET);
  expect(users.has('ann')).toBe(false);
  // The member that ran them can still open the table as it likes.
  expect(a.table('users', { key: 'email' }).size).toBe(0);
});

test.each(['-JVynnt5HVWTcewK1xqe', '-VJynnt5HVWTcewK1xqe', '--Vynnt5HVWTcewK1xqe', '-h_1'])(
  'the key %s is no option, as session ids begin with a dash too',
  async (key) => {
    const node = await startNode();
    expect(await run(node, ['set', 'ids', key, '-1e3', '--ttl', '1m'])).toEqual(QUIET);
    expect(node.table('ids').get(key)).toBe(-1000);
    expect(await runJson(node, ['delete', '--string', 'ids', key])).toEqual([{ key, deleted: true }]);
    expect(node.table('ids').size).toBe(0);
  },
);

test('a key that is spelt like an option needs -- before it', async () => {
  const node = await startNode();
  expectRefusal(await run(node, ['set', 'ids', '-x', '1']), 2, /put -- before it/);
  expect(await run(node, ['set', 'ids', '--', '-x', '1'])).toEqual(QUIET);
  expect(node.table('ids').get('-x')).toBe(1);
});

test('a missing table or key exits with 1, and creates nothing', async () => {
  const node = await startNode();
  node.table('users');
  const asked = [
    ['get', 'user', 'ann'],
    ['watch', 'user'],
    ['get', 'users', 'ann'],
    ['delete', 'users', 'ann'],
  ];
  const [get, watch, ...keys] = await Promise.all(asked.map((args) => run(node, args)));
  for (const result of [get, watch]) expectRefusal(result, 1, /There is no table "user".*"users"/);
  for (const result of keys) expectRefusal(result, 1, /users has no key "ann"/);
  expect(node.tables()).toHaveLength(1);
});

test('a key that looks like a number means the one that the table has', async () => {
  const node = await startNode();
  const table = node.table('t').set(1, 'number').set('1', 'text').set(-2, 'old').set(3, 'doomed');
  const [text, number] = await Promise.all([
    run(node, ['get', 't', '1']),
    run(node, ['get', 't', '1', '--number']),
    run(node, ['set', 't', '-2', '-5']),
    run(node, ['set', 't', '4', 'null']),
    run(node, ['delete', 't', '3']),
  ]);
  expect([text.stdout, number.stdout]).toEqual(['"text"\n', '"number"\n']);
  expect(new Map(table)).toEqual(
    new Map([
      [1, 'number'],
      ['1', 'text'],
      [-2, -5],
      ['4', null],
    ]),
  );
});

test('set obeys the options that the member opened the table with, and keeps off reserved names', async () => {
  const node = await startNode();
  const users = node.table('users', { key: 'id', indexes: ['role'], ttlMs: 3_600_000 });
  const [good, bad, reserved] = await Promise.all([
    run(node, ['set', 'users', '7', '{"id":7,"role":"admin"}']),
    run(node, ['set', 'users', '8', '{"id":9}']),
    run(node, ['set', 'tablemesh:config', 'a', '1']),
  ]);
  expect(good).toEqual(QUIET);
  expectRefusal(bad, 1, /must hold its own key in "id"/);
  expectRefusal(reserved, 1, /reserved/);
  expect(users.match({ role: 'admin' })).toEqual([{ id: 7, role: 'admin' }]);
  expect(users.expiresAt(7)).toBeGreaterThan(Date.now());
  expect(users.size).toBe(1);
});

test('a counter reads as its total, and deleting a session logs it out for good', async () => {
  const [a, b] = await startCluster(2);
  a.counters('hits').add('/', 2);
  b.counters('hits').add('/', 3);
  const store = new SessionStore({ node: b });
  await store.set('sid', { cookie: {}, user: 'ann' });
  expect((await run(a, ['get', 'hits', '/'])).stdout).toBe('5\n');
  expect(await runJson(a, ['scan', 'tablemesh:sessions', '--match', '{"user":"ann"}'])).toMatchObject([
    { key: 'sid', value: { user: 'ann' }, type: 'sessions' },
  ]);
  await Promise.all([run(a, ['set', 'hits', '/', '40']), run(a, ['delete', 'tablemesh:sessions', 'sid'])]);
  expect(b.counters('hits').get('/')).toBe(40);
  expect(await store.get('sid')).toBeNull();
  expectRefusal(await run(a, ['set', 'tablemesh:sessions', 'sid', '{}']), 1, /logged out/);
});

test('scan aligns rows, filters them and stops at a limit', async () => {
  const node = await startNode();
  node.table('t').set('ann', { role: 'admin' }).set(12, [1]).set('12', 'text');
  fill(node, 'many', 5000);
  const [all, matched, limited] = await Promise.all([
    run(node, ['scan', 't']),
    runJson(node, ['scan', 'many', '--match', '{"id":4321}']),
    runJson(node, ['scan', 'many', '--limit', '2500']),
  ]);
  expect(all.stdout).toBe(
    'KEY   EXPIRES  VALUE\nann   never    {"role":"admin"}\n12    never    [1]\n"12"  never    "text"\n',
  );
  expect(matched.map(({ key }) => key)).toEqual([4321]);
  expect(new Set(limited.map(({ key }) => key)).size).toBe(2500);
});

test('get copies one row of a large table, and a scan waits for its reader and ends quietly without it', async () => {
  const node = await startNode();
  const { bytes } = fill(node, 'many', 40_000).info();
  const { mesh } = engineOf(node);
  const links = [];
  const admitted = mesh.admitted.bind(mesh);
  mesh.admitted = (link) => {
    links.push(link);
    admitted(link);
  };
  expect(await runJson(node, ['get', 'many', '39999'])).toMatchObject([{ key: 39_999 }]);
  expect(links[0].bytesSent).toBeLessThan(2000);

  const scan = start(node, ['scan', 'many']);
  scan.child.stdout.pause();
  // The client's second heartbeat shows that it has stayed alive for a while with a full pipe.
  await eventually(() => expect(scan.child.stdout.readableLength).toBeGreaterThan(0));
  const { bytesReceived } = links[1];
  await eventually(() => expect(links[1].bytesReceived).toBeGreaterThan(bytesReceived));
  expect(links[1].bytesSent).toBeLessThan(bytes / 3);
  scan.child.stdout.destroy();
  expect(await scan.ended).toMatchObject({ code: 0, stderr: '' });
});

test.runIf(existsSync('/dev/full'))('output that cannot be written is a failure', async () => {
  const node = await startNode();
  fill(node, 't', 10);
  const stdout = openSync('/dev/full', 'w');
  expectRefusal(await run(node, ['export', 't'], { stdout }), 1, /standard output: ENOSPC/);
  closeSync(stdout);
});

test("watch prints every member's changes in order, and Ctrl-C ends it with 0", async () => {
  const [a, b] = await startCluster(2);
  const table = b.table('t').set('old', 0);
  const watch = start(a, ['watch', 't', '--json']);
  await eventually(() => expect(watch.stderr).toMatch(/Watching t on a/));
  table.set('ann', 1).set('ann', 2).delete('ann');
  await b.flush();
  a.table('t').set('brief', 3, { ttlMs: 1 });
  await eventually(() =>
    expect(jsonLines(watch.stdout)).toEqual([
      { type: 'set', key: 'ann', value: 1 },
      { type: 'set', key: 'ann', value: 2, previous: 1 },
      { type: 'delete', key: 'ann', previous: 2 },
      { type: 'set', key: 'brief', value: 3 },
      { type: 'expire', key: 'brief', previous: 3 },
    ]),
  );
  watch.child.kill('SIGINT');
  expect((await watch.ended).code).toBe(0);
});

test('watch fails in one line when its member goes', async () => {
  const node = await startNode({ name: 'web' });
  const hits = node.counters('hits');
  const watch = start(node, ['watch', 'hits']);
  await eventually(() => expect(watch.stderr).toMatch(/Watching/));
  hits.add('/', 2);
  await eventually(() => expect(watch.stdout).toMatch(/^\S+Z {2}set {5}\/ {2}2\n$/));
  await node.close();
  expect(await watch.ended).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/\ntablemesh: Lost the member web at .*\n$/),
  });
});
