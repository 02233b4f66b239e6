import { execFile } from 'node:child_process';
import { inspect, promisify } from 'node:util';
import Keyv from 'keyv';
import { Beacon } from 'tablemesh/beacon';
import { connect } from 'tablemesh/client';
import { local } from 'tablemesh/discovery';
import { SessionStore } from 'tablemesh/express-session';
import { KeyvStore } from 'tablemesh/keyv';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { closedAddress, environment, fill, silentAddress } from '../cli/command.js';
import { openClient } from '../support/clients.js';
import { engineOf } from '../support/inside.js';
import { freePort, openGate } from '../support/network.js';
import { eventually, openNode, SECRET, scratchFolder, startCluster, startNode } from '../support/nodes.js';

/** Runs a script that has `client`, until it ends by itself. */
function runScript(node, body) {
  const script = `const client = await (await import('tablemesh/client')).connect(); ${body}`;
  const env = environment({ TABLEMESH_PEERS: node.address });
  return promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], { env, timeout: 50_000 });
}

test('a client is no member: nobody hears of it, waits for it or keeps an origin for it', async () => {
  const [a, b] = await startCluster(2, { expectedNodes: 2 });
  const events = vi.fn();
  a.on('nodeup', events).on('nodedown', events);
  const client = await openClient(a);
  await client.table('t').set('k', 1);
  expect([client.member, await a.flush(), b.table('t').get('k')]).toEqual(['a', { copies: 2 }, 1]);
  expect(inspect(client, { depth: 9, showHidden: true })).not.toContain(SECRET);
  await client.close();
  expect([events.mock.calls, a.members().length, a.health().status, engineOf(b).replica.seen.size]).toEqual([
    [],
    2,
    'ok',
    1,
  ]);
});

test('connecting and reading one row takes a few kilobytes, and makes no table', async () => {
  const node = await startNode();
  fill(node, 't', 20_000);
  const gate = Object.assign(await openGate(), { target: node.address });
  onTestFinished(gate.close);
  const client = await openClient(gate);
  expect([(await client.table('t').get(7)).id, await client.table('typo').get(7)]).toEqual([7, undefined]);
  // From OpenSSL 3.5 on, a TLS handshake also carries a post-quantum key and its ciphertext.
  const isPostQuantum = process.versions.openssl.localeCompare('3.5', 'en', { numeric: true }) >= 0;
  expect(gate.bytes - (isPostQuantum ? 1184 + 1088 : 0)).toBeLessThan(4096);
  expect(node.tables().map(({ name }) => name)).toEqual(['t']);
});

test('the calls of one turn share a message', async () => {
  const node = await startNode();
  const client = await openClient(node);
  const calls = vi.spyOn(engineOf(node).mesh.clientEvents, 'calls');
  await Promise.all(Array.from({ length: 100 }, (_, key) => client.table('t').set(key, key)));
  expect([calls.mock.calls.length, node.table('t').size]).toEqual([1, 100]);
});

test('a script ends by itself once it is idle, and not before a write that it did not await', async () => {
  const node = await startNode();
  const body = `await client.mirror('t'); (await client.channels.subscribe('x', () => {}))();
    await new (await import('tablemesh/atomic')).Atomic(client).lock('l', () => {});
    client.table('t').set('k', 1);`;
  expect(await runScript(node, body)).toEqual({ stdout: '', stderr: '' });
  expect([node.table('t').get('k'), node.health().status]).toEqual([1, 'ok']);
});

test('a subscription holds a script open', async () => {
  const node = await startNode();
  const ended = runScript(
    node,
    `const stop = await client.channels.subscribe('x', (text) => { console.log(text); stop(); }); client.table('t').set('ready', true);`,
  );
  await eventually(() => expect(node.table('t').has('ready')).toBe(true));
  const [link] = engineOf(node).mesh.clients;
  // A whole heartbeat, which an idle script would not have waited for.
  const { confirmedAt } = link.heartbeat;
  await eventually(() => expect(link.heartbeat.confirmedAt).toBeGreaterThan(confirmedAt + 1000));
  node.channels.publish('x', 'hello');
  expect((await ended).stdout).toBe('hello\n');
});

test('with no cluster there it rejects, and names each address with its cause', async () => {
  const [closed, silent] = [await closedAddress(), await silentAddress()];
  const error = await openClient([closed, silent], { timeoutMs: 1500 }).catch((reason) => reason);
  expect(error.code).toBe('NODE_DOWN');
  expect(error.message).toContain(`${closed} (nothing listens there)`);
  expect(error.message).toContain(`${silent} (no answer)`);
});

test('a wrong secret, a wrong cluster and a bad option say so, without waiting for the timeout', async () => {
  const node = await startNode();
  const refusal = (options) =>
    openClient(node, { timeoutMs: 600_000, ...options }).catch(({ code, message }) => `${code} ${message}`);
  expect(await refusal({ secret: 'another secret of some length' })).toMatch(/^AUTH_FAILED .* refused the secret/);
  expect(await refusal({ cluster: 'shop' })).toMatch(/^AUTH_FAILED .* is in cluster "default", not "shop"/);
  expect(await refusal({ dataDir: 'x' })).toMatch(/^INVALID_OPTION .*"dataDir"/);
  expect(await refusal({ peers: undefined, discovery: 'mdns' })).toMatch(/^INVALID_OPTION Only members can use mdns/);
  expect(await refusal({ signal: AbortSignal.abort() })).toMatch(/^ABORTED/);
});

test('it passes over a member that is still joining, and waits for one that starts late', async () => {
  const joining = openNode({ secret: SECRET, listen: '127.0.0.1:0', peers: [await closedAddress()] });
  await eventually(() => expect(joining.address).toBeDefined());
  await expect(openClient(joining, { timeoutMs: 1500 })).rejects.toThrow('still joining');
  const listen = `127.0.0.1:${await freePort()}`;
  const connecting = openClient([joining, listen]);
  await startNode({ name: 'late', listen });
  expect((await connecting).member).toBe('late');
});

test('it takes the environment of createNode, unless told not to, and can use discovery', async () => {
  const folder = scratchFolder();
  const node = await startNode({ name: 'a', cluster: 'shop', discovery: local({ folder }) });
  vi.stubEnv('TABLEMESH_SECRET', SECRET).stubEnv('TABLEMESH_CLUSTER', 'shop').stubEnv('TABLEMESH_PEERS', node.address);
  const clients = [await connect(), await connect({ discovery: local({ folder }) })];
  expect(clients.map(({ member, cluster }) => [member, cluster])).toEqual(Array(2).fill(['a', 'shop']));
  await Promise.all(clients.map((client) => client.close()));
  await expect(openClient(node)).rejects.toMatchObject({ code: 'AUTH_FAILED' });
});

test('what only a member can do refuses a client by name', async () => {
  const client = await openClient(await startNode());
  const services = new Services(client);
  for (const make of [
    () => new Tasks(client),
    () => new Beacon(client),
    () => services.discover(),
    () => services.on('up', () => {}),
  ])
    expect(make).toThrow('needs a member');
  await expect(services.register('x', () => {})).rejects.toThrow('needs a member');
  expect(() => new SessionStore({ node: client, readyTimeoutMs: 5 })).toThrow('Give connect a timeoutMs');
  expect(() => new SessionStore({ node: Promise.resolve(client) })).toThrow('what connect resolved to');
});

test('a write obeys the options that the member opened its table with, and fixes none', async () => {
  const node = await startNode();
  const client = await openClient(node);
  const [users, reports] = [node.table('users', { key: 'id', ttlMs: 60_000 }), node.cache('reports', { max: 3 })];
  await expect(client.table('users').set('a', { id: 'b' })).rejects.toMatchObject({ code: 'INVALID_KEY' });
  await client.table('users').set('a', { id: 'a' });
  await client.table('later', { key: 'x' }).insert({ x: 1 });
  await Promise.all([1, 2, 3, 4].map((key) => client.cache('reports', { max: 1 }).set(key, key)));
  expect([users.expiresAt('a'), reports.size, node.table('later', { key: 'y' }).size]).toEqual([
    expect.any(Number),
    3,
    1,
  ]);
});

test('a write does not overtake the searches of its table that were made before it', async () => {
  const node = await startNode();
  const table = (await openClient(node)).table('t');
  fill(node, 't', 5000);
  const sizes = await Promise.all([
    table.toArray().then(({ length }) => length),
    table.match({}).then(({ length }) => length),
    table.select(() => true).then(({ length }) => length),
    table.count({}),
    table.clear().then(() => table.size),
  ]);
  expect(sizes).toEqual([5000, 5000, 5000, 5000, 0]);
});

test('close waits for the calls that take several steps', async () => {
  const node = await startNode();
  fill(node, 'many', 5000);
  const client = await openClient(node);
  const calls = Promise.all([
    client.table('t').update('n', (old = 0) => old + 1),
    client
      .table('many')
      .toArray()
      .then(({ length }) => length),
    client.cache('c').fetch('k', async () => client.table('many').count()),
    new Keyv({ store: new KeyvStore({ node: client }) }).set('k', 1),
  ]);
  await client.close();
  expect(await calls).toEqual([1, 5000, 5000, true]);
  await expect(client.members()).rejects.toMatchObject({ code: 'CLOSED' });
});
