import { execFile } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:http2';
import { promisify } from 'node:util';
import { Etcd3 } from 'etcd3';
import { Config } from 'tablemesh/config';
import { etcdCoordinator } from 'tablemesh/etcd';
import { Tasks } from 'tablemesh/tasks';
import { describe, expect, onTestFinished, test } from 'vitest';
import { recordWork } from '../services/work.js';
import { eventually, openNode } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { startEtcd } from './etcd-cluster.js';
import { installed } from './programs.js';

const auth = { username: 'root', password: 'the password' };

async function startWithJwt(ttl) {
  const { key, cert } = selfSigned();
  // etcd 3.4.16 reads no other format.
  writeFileSync(key, createPrivateKey(readFileSync(key)).export({ type: 'sec1', format: 'pem' }));
  const flags = { 'auth-token': `jwt,pub-key=${cert},priv-key=${key},sign-method=ES256,ttl=${ttl}`, 'bcrypt-cost': 4 };
  const etcd = await startEtcd(1, { flags });
  await etcd.client.role('root').create();
  await (await etcd.client.user('root').create(auth.password)).addRole('root');
  await etcd.client.auth.authEnable();
  return etcd;
}

/** Counts the renewals of leases, and refuses one whose token has expired, as etcd does from 3.4.42 on. */
async function startProxy(host) {
  const proxy = { renewals: 0, refusals: 0 };
  const upstream = connect(`http://${host}`).on('error', () => {});
  const server = createServer().on('stream', (stream, headers) => {
    stream.on('error', () => {});
    if (headers[':path'].endsWith('/LeaseKeepAlive')) {
      const { exp } = JSON.parse(Buffer.from(headers.token.split('.')[1], 'base64url'));
      if (exp * 1000 <= Date.now()) {
        proxy.refusals++;
        const refusal = { 'grpc-status': 16, 'grpc-message': 'etcdserver: invalid auth token' };
        return stream.respond({ 'content-type': 'application/grpc', ...refusal }, { endStream: true });
      }
      proxy.renewals++;
    }
    const request = upstream.request(headers).on('error', () => stream.destroy());
    let trailers;
    request.on('trailers', (given) => (trailers = given));
    stream.on('wantTrailers', () => stream.sendTrailers(trailers));
    stream.pipe(request).on('response', (answer) => {
      if (stream.destroyed) return;
      const endStream = 'grpc-status' in answer;
      stream.respond(answer, { endStream, waitForTrailers: !endStream });
      if (!endStream) request.pipe(stream);
    });
  });
  onTestFinished(() => {
    upstream.destroy();
    server.close();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return Object.assign(proxy, { address: `127.0.0.1:${server.address().port}` });
}

async function startSingleton(hosts) {
  const [node, work] = [openNode({ name: 'a' }), recordWork()];
  const coordinator = etcdCoordinator({ hosts, auth, leaseMs: 8000 });
  new Tasks(node, { coordinator }).singleton('billing', work.on(node));
  await eventually(() => expect(work.log).toEqual(['a starts']));
  return { node, work, coordinator };
}

test('a new user in etcd, which outdates every JWT, stops no singleton and fails no change', async () => {
  const etcd = await startWithJwt('1h');
  const proxy = await startProxy(etcd.hosts[0]);
  const { node, work, coordinator } = await startSingleton(proxy.address);
  const config = new Config(node, { coordinator });
  await config.set('mode', 1);

  const root = new Etcd3({ hosts: etcd.hosts, auth });
  await root
    .user('unrelated')
    .create('another password')
    .finally(() => root.close());

  await config.set('mode', 2);
  // More than a lease lasts for.
  const enough = proxy.renewals + 8;
  await eventually(() => expect(proxy.renewals).toBeGreaterThan(enough));
  expect([work.log, node.health().problems]).toEqual([['a starts'], []]);
});

test('a token that expires between two renewals stops no singleton', async () => {
  const proxy = await startProxy((await startWithJwt('3s')).hosts[0]);
  const { node, work } = await startSingleton(proxy.address);
  await eventually(() => expect([proxy.refusals > 0, proxy.renewals > 8]).toEqual([true, true]));
  expect([work.log, node.health().problems]).toEqual([['a starts'], []]);
});

test("auth may be given while etcd's is off, and is used from when that is turned on until it is off again", async () => {
  const etcd = await startEtcd(1, { flags: { 'bcrypt-cost': 4 } });
  const { node, work, coordinator } = await startSingleton(etcd.hosts);
  const config = new Config(node, { coordinator });
  await config.set('mode', 'off');

  await etcd.client.role('root').create();
  await (await etcd.client.user('root').create(auth.password)).addRole('root');
  await etcd.client.auth.authEnable();
  await config.set('mode', 'on');

  const root = new Etcd3({ hosts: etcd.hosts, auth });
  await root.auth.authDisable().finally(() => root.close());
  await config.set('mode', 'off again');
  expect([config.get('mode'), work.log, node.health().problems]).toEqual(['off again', ['a starts'], []]);
});

describe.each([
  ['this Node', () => process.execPath],
  ['Node 26', () => installed('nodejs', 'node')],
])('on %s, etcd at https://IP', (_, execPath) => {
  test.each([
    ['is used if its certificate has that IP', 'DNS:etcd,IP:127.0.0.1', /^done/],
    ['is refused if it has not', 'DNS:etcd,DNS:localhost,DNS:etcd.invalid,IP:127.0.0.2', /IP: 127.0.0.1 is not in/],
  ])('%s', async (_, names, expected) => {
    const { hosts, connection } = await startEtcd(1, { tls: true, names });
    const script = `
      import { createNode } from 'tablemesh';
      import { Config } from 'tablemesh/config';
      import { etcdCoordinator } from 'tablemesh/etcd';
      const credentials = JSON.parse(process.env.CREDENTIALS, (_, value) => (value.data ? Buffer.from(value) : value));
      const node = createNode();
      const coordinator = etcdCoordinator({ hosts: 'https://${hosts[0]}', credentials, requestTimeoutMs: 20000 });
      console.log(await new Config(node, { coordinator }).set('mode', 1).then(() => 'done', (error) => error.message));
      await node.close();`;
    const env = { CREDENTIALS: JSON.stringify(connection.credentials) };
    const { stdout } = await promisify(execFile)(execPath(), ['--input-type=module', '-e', script], { env });
    expect(stdout).toMatch(expected);
  });
});
