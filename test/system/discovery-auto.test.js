import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { slice } from '../discovery/kubernetes-server.js';
import { eventually, SECRET, scratchFolder } from '../support/nodes.js';
import { expectCluster, expectProblem, Lan } from './discovery-lan.js';

const AUTO = { discovery: 'auto', secret: SECRET, joinTimeoutMs: 100 };
const example = (path) => fileURLToPath(new URL(`../../examples/${path}`, import.meta.url));
const chosenBy = async (node) => (await node.lines('Chose a discovery strategy')).map(({ strategy }) => strategy);

/** A service account's folder, whose CA is the self-signed certificate of the network's first host. */
function credentials() {
  const folder = scratchFolder();
  const [certFile, keyFile] = [join(folder, 'ca.crt'), join(folder, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=api';
  const rest = ['-addext', 'subjectAltName=IP:10.1.0.1', '-out', certFile, '-keyout', keyFile];
  execFileSync('openssl', [...request.split(' '), ...rest], { stdio: 'pipe' });
  writeFileSync(join(folder, 'token'), 'first-token');
  writeFileSync(join(folder, 'namespace'), 'shop');
  return {
    folder,
    certFile,
    keyFile,
    tls: { cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') },
  };
}

async function startKubernetes() {
  const lan = new Lan();
  const { folder, tls } = credentials();
  const slices = [slice(['10.1.0.2', '10.1.0.3'], [{ name: 'tablemesh', port: 4370 }])];
  const api = lan.add().program();
  await api.serve('kubernetes', { host: '10.1.0.1', port: 443, tls }, { slices });
  const env = { KUBERNETES_SERVICE_HOST: '10.1.0.1', KUBERNETES_SERVICE_PORT: '443' };
  const pod = async (ip, account = folder) => {
    const program = lan.add().program({ ...env, POD_IP: ip });
    await program.useServiceAccount(account);
    await program.open(AUTO);
    return program;
  };
  return { lan, api, folder, env, pod };
}

test.each([
  ['mdns', 'development'],
  ['gossip', 'production'],
])('with a secret, hosts meet by %s in %s', async (strategy, NODE_ENV) => {
  const lan = new Lan();
  const nodes = await Promise.all([1, 2].map(() => lan.add().node(AUTO, { NODE_ENV })));
  await expectCluster(...nodes);
  expect(await chosenBy(nodes[0])).toEqual([strategy]);
});

test.each(['development', 'production'])('with a secret, node:cluster workers meet in %s', async (NODE_ENV) => {
  const env = { PATH: process.env.PATH, HOME: scratchFolder(), TABLEMESH_SECRET: SECRET, NODE_ENV };
  const child = new Lan().add().spawn([process.execPath, example('workers/main.js')], { env });
  const [stdout, [code]] = await Promise.all([text(child.stdout), once(child, 'exit')]);
  expect(stdout.match(/reads: hello from worker 1, hello from worker 2, hello from worker 3/g)).toHaveLength(3);
  expect(code).toBe(0);
});

test('pods meet through the API server, over TLS, with nothing but their service account', async () => {
  const { pod } = await startKubernetes();
  const [a, b] = await Promise.all([pod('10.1.0.2'), pod('10.1.0.3')]);
  await expectCluster(a, b);
  expect(await chosenBy(a)).toEqual(['kubernetes']);
  expect((await a.online()).map(({ address }) => address)).toEqual(['10.1.0.2:4370', '10.1.0.3:4370']);
});

test("an API server that the pod's CA did not sign is not trusted", async () => {
  const { pod } = await startKubernetes();
  await expectProblem(await pod('10.1.0.2', credentials().folder), /kubernetes is failing.*certificate/);
});

test("the example's pod passes its readiness probe only once it has joined, and hands over on SIGTERM", async () => {
  const { lan, api, folder, env, pod } = await startKubernetes();
  await api.setServer({ allowed: false });
  const a = await pod('10.1.0.2');
  const mounted = 'mount -t tmpfs none /var/run && mkdir -p "$1" && cp "$0"/* "$1" && exec "$2" "$3"';
  const args = [
    folder,
    '/var/run/secrets/kubernetes.io/serviceaccount',
    process.execPath,
    example('kubernetes/server.js'),
  ];
  const host = lan.add();
  const child = host.spawn(['sh', '-c', mounted, ...args], {
    env: { ...env, PATH: process.env.PATH, TABLEMESH_SECRET: SECRET, POD_IP: '10.1.0.3' },
  });
  const probed = (status, health) =>
    eventually(async () =>
      expect(await a.fetch('http://10.1.0.3:3000/ready')).toEqual({ status, text: expect.stringContaining(health) }),
    );
  await probed(503, 'degraded');
  await api.setServer({ allowed: true });
  await probed(200, '"ok"');
  await api.setServer({ allowed: false });
  await probed(200, 'degraded');
  await eventually(async () => expect(await a.online()).toHaveLength(2));
  await a.fetch('http://10.1.0.3:3000/');
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([0, null]);
  expect(await a.count('visits', 'all')).toBe(1);
});

test('with CONSUL_HTTP_ADDR, hosts register the address that they reach a TLS agent from', async () => {
  const lan = new Lan();
  const { tls, certFile, keyFile } = credentials();
  const agent = lan.add().program();
  const at = { host: '10.1.0.1', port: 8501, tls: { ...tls, ca: tls.cert, requestCert: true } };
  await agent.serve('consul', at, { token: 'the-token' });
  const env = {
    CONSUL_HTTP_ADDR: '10.1.0.1:8501',
    CONSUL_HTTP_SSL: 'true',
    CONSUL_HTTP_TOKEN: 'the-token',
    CONSUL_CACERT: certFile,
    CONSUL_CLIENT_CERT: certFile,
    CONSUL_CLIENT_KEY: keyFile,
  };
  const nodes = await Promise.all([1, 2].map(() => lan.add().node(AUTO, env)));
  await expectCluster(...nodes);
  expect(await chosenBy(nodes[0])).toEqual(['consul']);
  const addresses = async () => (await agent.registrations()).map(({ Address }) => Address).sort();
  await eventually(async () => expect(await addresses()).toEqual(['10.1.0.2', '10.1.0.3']));
  await nodes[0].close();
  expect(await addresses()).toEqual(['10.1.0.3']);
  await eventually(async () => expect(await nodes[0].handles()).toEqual([]));
});

test("consul uses the host's own agent by default, and leaves the address to it", async () => {
  const host = new Lan().add();
  const agent = host.program();
  await agent.serve('consul', { host: '127.0.0.1', port: 8500 }, { nodeAddress: '10.1.0.1' });
  await expectCluster(...(await Promise.all([1, 2].map(() => host.node({ ...AUTO, discovery: 'consul' })))));
  expect((await agent.registrations())[0]).not.toHaveProperty('Address');
});
