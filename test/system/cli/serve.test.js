import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Beacon } from 'tablemesh/beacon';
import { expect, test } from 'vitest';
import { agreementOf } from '../../../dist/cli/commands/status.js';
import {
  closedAddress,
  expectRefusal,
  run,
  runDiscovering,
  runJson,
  serve,
  silentAddress,
  startServe,
} from '../../cli/command.js';
import { engineOf } from '../../support/inside.js';
import { eventually, linked, openNode, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

test('serve leads nodes to each other, keeps their tables on disk, and says goodbye on SIGTERM', async () => {
  const dataDir = scratchFolder();
  const server = await serve(['--data-dir', dataDir], { TABLEMESH_NAME: 'beacon' });
  const [a, b] = [await startNode({ peers: [server.address] }), await startNode({ peers: [server.address] })];
  await linked(a, b);
  a.table('users').set('ann', 1);
  await a.flush();
  server.child.kill('SIGTERM');
  expect((await server.ended).code).toBe(0);
  await eventually(() =>
    expect(a.members()).toContainEqual({ name: 'beacon', address: server.address, status: 'offline' }),
  );
  expect(a.health()).toEqual({ status: 'ok', problems: [] });
  expect(server.stderr).not.toContain(SECRET);
  await Promise.all([a.close(), b.close()]);

  const again = await serve([], { TABLEMESH_DATA_DIR: dataDir });
  expect((await run(again, ['get', 'users', 'ann'])).stdout).toBe('1\n');
});

test('serve says goodbye on SIGHUP', async () => {
  const node = await startNode({ downAfterMs: 600_000 });
  const server = await serve(['--peers', node.address, '--name', 'leaving']);
  server.child.kill('SIGHUP');
  expect((await server.ended).code).toBe(0);
  await eventually(() => expect(node.members()).toContainEqual(expect.objectContaining({ status: 'offline' })));
  expect(node.health()).toEqual({ status: 'ok', problems: [] });
});

test("a command's write is on its member's disk when it exits", async () => {
  const dataDir = scratchFolder();
  const server = await serve(['--data-dir', dataDir]);
  await runJson(server, ['set', 'flags', 'beta', 'true']);
  server.child.kill('SIGKILL');
  await server.ended;
  expect(openNode({ dataDir }).table('flags').get('beta')).toBe(true);
});

test('serve names a port that is taken, a name that is, and a wrong secret', async () => {
  const node = await startNode({ name: 'web' });
  const [port, name, secret] = await Promise.all([
    startServe(['--listen', await silentAddress()]).ended,
    startServe(['--peers', node.address, '--name', 'web']).ended,
    startServe(['--peers', node.address], { TABLEMESH_SECRET: 'not the secret of this cluster' }).ended,
  ]);
  expectRefusal(port, 1, /Cannot listen on .*choose another/);
  expectRefusal(name, 1, /already named "web"/);
  expectRefusal(secret, 1, /secret/);
});

test('serve answers /metrics and /health, and closes cleanly while it is still joining', async () => {
  const [server, joining] = [
    await serve(['--metrics', '127.0.0.1:0']),
    startServe(['--peers', await closedAddress(), '--log-level', 'debug']),
  ];
  await runJson(server, ['set', 'flags', 'beta', 'true']);
  expect(await (await fetch(`http://${server.metrics}/metrics`)).text()).toContain(
    'tablemesh_rows{table="flags",type="table"} 1',
  );
  expect(await (await fetch(`http://${server.metrics}/health`)).json()).toEqual({ status: 'ok', problems: [] });
  await eventually(() => expect(joining.stderr).toMatch(/Could not reach a peer/));
  joining.child.kill('SIGINT');
  expect((await joining.ended).code).toBe(0);
});

test('a command finds a member by discovery, and leaves no trace there', async () => {
  const home = scratchFolder();
  const server = await serve(['--discovery', 'local', '--name', 'found'], { HOME: home });
  const [found, other] = await Promise.all([
    runDiscovering(home, ['status']),
    runDiscovering(home, ['status', '--cluster', 'other']),
  ]);
  expect(found.stdout).toContain(`\nfound   ${server.address}  online  ok`);
  expectRefusal(other, 1, /local discovery found no member of cluster "other"/);
  expect(readdirSync(join(home, '.tablemesh/nodes')).filter((name) => name.includes('client'))).toEqual([]);
});

test('status shows members, health, lag and registrations, and that the replicas agree', async () => {
  const [a, b, c] = await startCluster(3);
  await new Beacon(b).register({ resource: 'gate', requirements: ['manager'] });
  await new Beacon(c).register({ resource: 'manager' });
  b.table('t').set('a', 1);
  b.counters('hits').add('/', 1, { ttlMs: 60_000 });
  const gone = c.address;
  await c.close();
  await eventually(() => expect(a.isOnline(c.id)).toBe(false));
  const [[status], shown] = await Promise.all([runJson(a, ['status', '--check']), run(a, ['status'])]);
  const online = { status: 'online', health: 'ok', problems: [], lagMs: expect.any(Number) };
  expect(status).toEqual({
    cluster: 'default',
    health: 'ok',
    members: [
      { name: 'a', address: a.address, ...online },
      { name: 'b', address: b.address, ...online },
      { name: 'c', address: gone, status: 'offline', health: null, problems: [], lagMs: null },
    ],
    replicas: { state: 'agree', tables: [] },
    registrations: [
      { node: 'b', resource: 'gate', requirements: ['manager'], status: 'online' },
      { node: 'c', resource: 'manager', requirements: [], status: 'offline' },
    ],
  });
  expect(shown.stdout).toMatch(/^Cluster default is ok: 2 of 3 members online\. The replicas agree\.\n/);
  expect(shown.stdout).toMatch(/\nb {7}127\.0\.0\.1:\d+ +online {3}ok +\d+ ms\n/);
  expect(shown.stdout).toContain('\ngate      b       online   manager\n');
});

test("status names a table whose replicas differ, and each member's problems", async () => {
  const [a, b] = await startCluster(2, (index) => (index === 1 ? { expectedNodes: 3 } : {}));
  a.table('same').set('a', 1);
  a.table('users').set('ann', 1);
  await a.flush();
  const store = engineOf(b).replica.find('table', 'users');
  const [{ stamp, origin }] = store.entriesOf('ann');
  store.drop('ann', stamp, origin);
  const { code, stdout } = await run(a, ['status', '--check']);
  expect(code).toBe(1);
  expect(stdout).toMatch(/is degraded: .* The replicas differ in: users\./);
  expect(stdout).toMatch(/\nb +peers: 2 of 3 expected nodes are online/);
});

test('status outlasts a member that is frozen, and a write does not wait for it for ever', async () => {
  const node = await startNode({ name: 'a', heartbeatMs: 100, downAfterMs: 1000 });
  const frozen = await serve(['--peers', node.address, '--name', 'frozen']);
  frozen.child.kill('SIGSTOP');
  const [[{ members }]] = await Promise.all([runJson(node, ['status']), runJson(node, ['set', 't', 'k', '1'])]);
  expect(members).toMatchObject([
    { name: 'a', status: 'online' },
    { name: 'frozen', status: 'offline' },
  ]);
});

test('writes that are on their way, or a missing report, are not taken for a difference', () => {
  const member = (seen, digest) => ({
    status: 'online',
    report: { seen, digests: [{ name: 't', type: 'table', digest }] },
  });
  const stateOf = (...members) => agreementOf({ members }).state;
  expect(stateOf(member(1, 5), member(2, 6))).toBe('changing');
  expect(stateOf(member(undefined, 5), member(undefined, 6))).toBe('changing');
  expect(stateOf(member(1, 5), member(2, 5))).toBe('agree');
  expect(stateOf(member(1, 5), { status: 'online' })).toBe('unknown');
});

test('with TABLEMESH_SHARE_DATA_DIR, two that take one folder find each other through it', async () => {
  const args = ['--data-dir', scratchFolder()];
  const first = await serve(args, { TABLEMESH_SHARE_DATA_DIR: 'true' });
  await runJson(first, ['set', 'users', 'ann', '1']);
  const second = await serve(args, { TABLEMESH_SHARE_DATA_DIR: 'true' });
  await runJson(first, ['set', 'users', 'bob', '2']);
  expect(await runJson(second, ['scan', 'users'])).toHaveLength(2);
});

test('a secret is rotated in the two deploys that the manual gives', async () => {
  const next = 'the secret that comes next';
  const old = await startNode();
  old.table('t').set('a', 1);
  const both = await serve(['--peers', old.address], { TABLEMESH_SECRET: next, TABLEMESH_OTHER_SECRET: SECRET });
  await old.close();
  const rotated = await startNode({ secret: next, peers: [both.address] });
  expect(rotated.table('t').get('a')).toBe(1);
  expectRefusal(await run(rotated, ['tables']), 1, /refused the secret/);
});

test('the manual explains every kind of health problem', () => {
  const read = (path) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');
  const kinds = /type ProblemKind =([^;]+);/.exec(read('src/admin/health.ts'))[1].match(/\w+/g);
  const explained = read('docs/reference/operations.md')
    .split('## Health')[1]
    .match(/(?<=^\| `)\w+/gm);
  expect(explained.sort()).toEqual(kinds.sort());
});
