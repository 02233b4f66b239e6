import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { consul } from 'tablemesh/discovery';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, linked, recordingLogger, scratchFolder, startNode } from '../support/nodes.js';
import { ConsulServer } from './consul-server.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

async function setUp(at) {
  const server = await new ConsulServer().start(at);
  onTestFinished(() => server.stop());
  const start = (options, nodeOptions) =>
    startNode({ discovery: consul({ url: server.url, ...options }), joinTimeoutMs: 50, ...nodeOptions });
  const queries = () => server.requests.filter(({ method }) => method === 'GET').map(({ query }) => query);
  const registered = (count) => eventually(() => expect(server.services.size).toBe(count));
  const asks = (index) => eventually(() => expect(queries().at(-1)?.index).toBe(index));
  return { server, start, queries, registered, asks };
}

const portOf = ({ address }) => Number(address.split(':')[1]);
const instanceOf = (node) => ({ ID: node.id, Name: 'tablemesh', Port: portOf(node) });
const failing = (node, expected) =>
  eventually(() => expect(node.health().problems).toEqual([expect.stringMatching(expected)]));

test('nodes register, find each other, and deregister when they close', async () => {
  const { server, start, registered } = await setUp();
  const options = { service: 'shop mesh', tags: ['blue'] };
  const [a, b] = await Promise.all([start(options), start(options)]);
  await linked(a, b);
  await registered(2);
  await b.close();
  expect([...server.services.values()]).toEqual([
    {
      ID: `tablemesh-${a.id}`,
      Name: 'shop mesh',
      Tags: ['blue'],
      Address: '127.0.0.1',
      Port: portOf(a),
      Meta: { tablemesh_cluster: 'default' },
      Check: { TTL: '30000ms', Status: 'passing', DeregisterCriticalServiceAfter: '1m' },
    },
  ]);
});

test("an instance is at the service's address, else its node's, and another cluster's is left out", async () => {
  const { server } = await setUp();
  server.nodeAddress = '127.0.0.9';
  server.add({ ID: 'a', Name: 'tablemesh', Address: '::1', Port: 1, Meta: { tablemesh_cluster: 'shop' } });
  server.add({ ID: 'b', Name: 'tablemesh', Port: 2 });
  server.add({ ID: 'c', Name: 'tablemesh', Port: 3, Meta: { tablemesh_cluster: 'blog' } });
  server.add({ ID: 'd', Name: 'tablemesh', Port: 0 });
  const stop = new AbortController();
  const found = vi.fn(() => stop.abort());
  const strategy = consul({ url: server.url, register: false, datacenter: 'west' });
  await expect(strategy.search({ cluster: 'shop', signal: stop.signal, found })).rejects.toThrow('aborted');
  expect(found.mock.calls).toEqual([[['[::1]:1', '127.0.0.9:2']]]);
  expect(server.requests).toMatchObject([{ method: 'GET', query: { dc: 'west' } }]);
});

test('a blocking query brings a change as it happens', async () => {
  const { server, start, queries, asks } = await setUp();
  const [a, b] = await Promise.all([start({ register: false, ttlMs: 1_800_000 }), startNode()]);
  await asks('100');
  expect(queries()).toEqual([{}, { index: '100', wait: '600000ms' }]);
  server.add(instanceOf(b));
  await linked(a, b);
});

test('an index that goes backwards is reset, and one of 0 is not waited on', async () => {
  const { server, start, queries, asks } = await setUp();
  await start({ register: false, ttlMs: 1_800_000 });
  await asks('100');
  server.moveIndex(7);
  await asks('7');
  server.moveIndex(0);
  await asks('1');
  expect(queries().map(({ index }) => index)).toEqual([undefined, '100', undefined, '7', '1']);
});

test('the check is renewed, and an agent that lost the registration gets it again', async () => {
  const { server, start, registered } = await setUp();
  const node = await start({ ttlMs: 1000 });
  const count = (path) => server.requests.filter((request) => request.path === path).length;
  await eventually(() => expect(count(`/v1/agent/check/pass/service:tablemesh-${node.id}`)).toBeGreaterThan(1));
  expect(count('/v1/agent/service/register')).toBe(1);
  server.services.clear();
  await registered(1);
  expect(node.health().problems).toEqual([]);
});

test('an agent that fails shows in health() until it is back', async () => {
  const { server, start, registered } = await setUp();
  server.fault = (response) => response.writeHead(500).end('No cluster leader');
  const node = await start();
  await failing(node, /^discovery: consul is failing.*500.*No cluster leader/);
  server.fault = (response) => response.end('<html>');
  await failing(node, /no list of instances/);
  server.fault = undefined;
  await registered(1);
  await eventually(() => expect(node.health().problems).toEqual([]));
});

test('a token that may only read still finds the others, and health() says what it lacks', async () => {
  const { server, start } = await setUp();
  const a = await startNode();
  server.add(instanceOf(a));
  server.writable = false;
  const b = await start();
  await linked(a, b);
  await failing(b, /403.*service:write/);
});

test('the token file is read again when it changes', async () => {
  const { server, start, registered } = await setUp();
  const tokenFile = join(scratchFolder(), 'token');
  writeFileSync(tokenFile, 'old-token\n');
  server.token = 'new-token';
  await failing(await start({ tokenFile }), /403/);
  writeFileSync(tokenFile, 'new-token\n');
  await registered(1);
});

test('the token stays out of health() and the log, even if the server repeats it', async () => {
  const { server, start } = await setUp();
  const logger = recordingLogger();
  server.fault = (response) => response.writeHead(403).end('unknown token hunter2');
  const node = await start({ token: 'hunter2' }, { logger });
  await failing(node, /unknown token/);
  expect(JSON.stringify([node.health(), logger.lines])).not.toContain('hunter2');
});

test('an agent on a Unix socket gets the token of CONSUL_HTTP_TOKEN', async () => {
  const { server, registered } = await setUp({ path: join(scratchFolder(), 'agent') });
  server.token = 'the-token';
  vi.stubEnv('CONSUL_HTTP_TOKEN', server.token);
  await startNode({ discovery: consul({ url: server.url }), joinTimeoutMs: 50 });
  await registered(1);
});
