import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { eventually, SECRET, scratchFolder } from '../support/nodes.js';
import { startConsul } from './consul-agent.js';
import { expectCluster, expectHealthy, expectProblem, fileScope, statusesOf } from './discovery-lan.js';

const NODE = { secret: SECRET, joinTimeoutMs: 100 };
const READ_NODES = 'node_prefix "" { policy = "read" }';

const atEnd = fileScope();
let agent;
beforeAll(async () => {
  agent = await startConsul(atEnd);
});

/** A service, and a token with just the rights that the manual names. */
async function setUp(service = `mesh-${randomUUID()}`) {
  const may = (policy) => `service "${service}" { policy = "${policy}" }`;
  const token = await agent.token(`${may('write')} ${READ_NODES}`);
  return {
    service,
    token,
    may,
    /** On the agent's host. */
    start: (options, nodeOptions) =>
      agent.host.node({ ...NODE, discovery: { consul: { service, token: token.secret, ...options } }, ...nodeOptions }),
    registered: (count) => eventually(async () => expect(await agent.registrations(service)).toHaveLength(count)),
    /** Registers a node as something else would. */
    async register(node) {
      await node.ready();
      const { id, port } = await node.identity();
      await agent.call('PUT', 'agent/service/register', { ID: id, Name: service, Port: port });
      return node;
    },
  };
}

const plainNode = () => agent.host.node({ ...NODE, listen: '0.0.0.0:0' });

test('nodes register, find each other, and deregister when they close', async () => {
  const { service, start, registered } = await setUp('shop mesh');
  const [a, b] = await Promise.all([1, 2].map(() => start({ tags: ['blue'] }, { listen: '127.0.0.1:0' })));
  await expectCluster(a, b);
  await registered(2);
  await b.close();
  const { id, port } = await a.identity();
  expect(await agent.registrations(service)).toMatchObject([
    { ID: `tablemesh-${id}`, Tags: ['blue'], Address: '127.0.0.1', Port: port, Meta: { tablemesh_cluster: 'default' } },
  ]);
  const checks = await agent.call('GET', 'agent/checks');
  expect(checks[`service:tablemesh-${id}`]).toMatchObject({ Type: 'ttl', Status: 'passing' });
});

test('with CONSUL_HTTP_ADDR, hosts register the address that they reach a TLS agent from', async () => {
  const { service, token } = await setUp();
  const env = {
    TABLEMESH_SERVICE: service,
    CONSUL_HTTP_ADDR: '10.1.0.1:8501',
    CONSUL_HTTP_SSL: 'true',
    CONSUL_HTTP_TOKEN: token.secret,
    CONSUL_CACERT: agent.cert,
    CONSUL_CLIENT_CERT: agent.cert,
    CONSUL_CLIENT_KEY: agent.key,
  };
  const hosts = [agent.lan.add(), agent.lan.add()];
  const nodes = await Promise.all(hosts.map((host) => host.node({ ...NODE, discovery: 'auto' }, env)));
  await expectCluster(...nodes);
  expect(await nodes[0].lines('Chose a discovery strategy')).toMatchObject([{ strategy: 'consul' }]);
  const addresses = async () => (await agent.registrations(service)).map(({ Address }) => Address).sort();
  await eventually(async () => expect(await addresses()).toEqual(hosts.map(({ address }) => address).sort()));
  await nodes[0].close();
  expect(await addresses()).toEqual([hosts[1].address]);
  await eventually(async () => expect(await nodes[0].handles()).toEqual([]));
});

test("consul uses the host's own agent by default, and leaves the address to it", async () => {
  const { service, token } = await setUp('tablemesh');
  const start = () => agent.host.node({ ...NODE, discovery: 'consul' }, { CONSUL_HTTP_TOKEN: token.secret });
  await expectCluster(...(await Promise.all([start(), start()])));
  expect((await agent.registrations(service))[0].Address).toBe('');
});

test('an agent on a Unix socket gets the token of CONSUL_HTTP_TOKEN', async () => {
  const { service, token, registered } = await setUp();
  const discovery = { consul: { service, url: agent.socket } };
  await agent.lan.add().node({ ...NODE, discovery }, { CONSUL_HTTP_TOKEN: token.secret });
  await registered(1);
});

test('the only node stays ok, whether it registers itself or something else does', async () => {
  const [own, other] = [await setUp(), await setUp()];
  await agent.call('PUT', 'agent/service/register', { Name: other.service, Port: 5000 });
  const nodes = await Promise.all([own.start(), other.start({ register: false }, { listen: '0.0.0.0:5000' })]);
  expect(await Promise.all(nodes.map(statusesOf))).toEqual([['ok'], ['ok']]);
});

test('with a token that lacks node:read no node is ever ok, until it has that', async () => {
  const { token, may, start, registered } = await setUp();
  await token.allow(may('write'));
  const nodes = await Promise.all([1, 2].map(() => start({}, { joinTimeoutMs: undefined })));
  await registered(2);
  for (const node of nodes) {
    expect(await statusesOf(node)).toEqual(['degraded']);
    expect(await node.problems()).toEqual([
      expect.stringMatching(/^discovery: consul would not find other nodes.*node:read/),
    ]);
  }
  await token.allow(`${may('write')} ${READ_NODES}`);
  await expectCluster(...nodes);
  for (const node of nodes) await expectHealthy(node);
});

test('a node that only watches says so while nothing registers it', async () => {
  const { start, register } = await setUp();
  const node = await start({ register: false });
  await expectProblem(node, /would not find other nodes.*something registers the node/);
  await expectHealthy(await register(node));
});

test("an instance is at the service's address, else its node's, and another cluster's is left out", async () => {
  const { service, token } = await setUp();
  const instances = [
    { ID: 'a', Address: '::1', Port: 1, Meta: { tablemesh_cluster: 'shop' } },
    { ID: 'b', Port: 2 },
    { ID: 'c', Port: 3, Meta: { tablemesh_cluster: 'blog' } },
    { ID: 'd', Port: 0 },
  ];
  for (const instance of instances) await agent.call('PUT', 'agent/service/register', { Name: service, ...instance });
  await eventually(async () => expect(await agent.call('GET', `health/service/${service}`)).toHaveLength(4));
  const requests = agent.requests();
  const options = { service, token: token.secret, register: false, datacenter: 'east' };
  expect(await agent.host.program().list('consul', options, { cluster: 'shop' })).toEqual(['[::1]:1', '10.1.0.1:2']);
  await eventually(() => expect(requests()).toContain(`/v1/health/service/${service}?dc=east`));
  expect(await agent.registrations(service)).toHaveLength(4);
});

test('a blocking query brings a change as it happens', async () => {
  const { service, start, register } = await setUp();
  const requests = agent.requests();
  const queries = () => requests().filter((url) => url.startsWith(`/v1/health/service/${service}`));
  const a = await start({ register: false, ttlMs: 1_800_000 });
  await eventually(() => expect(queries()).toEqual([`/v1/health/service/${service}`]));
  await expectCluster(a, await register(await plainNode()));
  expect(queries().slice(1)).toEqual([expect.stringMatching(/\?index=\d+&wait=600000ms$/)]);
});

test('the check is renewed, and an agent that lost the registration gets it again', async () => {
  const { start, registered } = await setUp();
  const requests = agent.requests();
  const count = (url) => requests().filter((one) => one === url).length;
  const node = await start({ ttlMs: 1000 });
  await node.ready();
  const { id } = await node.identity();
  await eventually(() => expect(count(`/v1/agent/check/pass/service:tablemesh-${id}`)).toBeGreaterThan(1));
  expect(count('/v1/agent/service/register')).toBe(1);
  await agent.call('PUT', `agent/service/deregister/tablemesh-${id}`);
  await registered(1);
  expect(await node.problems()).toEqual([]);
});

test('a token that may only read still finds the others, and health() says what it lacks', async () => {
  const { token, may, start, register } = await setUp();
  await token.allow(`${may('read')} ${READ_NODES}`);
  const a = await register(await plainNode());
  const b = await start();
  await expectCluster(a, b);
  await expectProblem(b, /403.*service:write/);
});

test('the token file is read again when it changes', async () => {
  const { token, start, registered } = await setUp();
  const tokenFile = join(scratchFolder(), 'token');
  writeFileSync(tokenFile, `${randomUUID()}\n`);
  await expectProblem(await start({ token: undefined, tokenFile }), /403/);
  writeFileSync(tokenFile, `${token.secret}\n`);
  await registered(1);
});

test('the only node stays ok while it watches another datacenter, and joins a node that comes there', async () => {
  const west = await startConsul(onTestFinished, { datacenter: 'west', lan: agent.lan, joins: agent });
  await eventually(() => agent.call('GET', 'health/service/consul?dc=west'));
  const { service, token, start } = await setUp();
  const a = await start({ datacenter: 'west' });
  expect(await statusesOf(a)).toEqual(['ok']);
  await expectCluster(a, await west.host.node({ ...NODE, discovery: { consul: { service, token: token.secret } } }));
});
