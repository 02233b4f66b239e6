// The rest is in test/system/consul.test.js, against a real agent.
import { consul } from 'tablemesh/discovery';
import { expect, test, vi } from 'vitest';
import { eventually, recordingLogger, startNode } from '../support/nodes.js';
import { startApiServer } from './api-server.js';
import { isolateEnvironment } from './environment.js';

isolateEnvironment();

const start = ({ url }, options, nodeOptions) =>
  startNode({ discovery: consul({ url, ...options }), joinTimeoutMs: 50, ...nodeOptions });
const failing = (node, expected) =>
  eventually(() => expect(node.health().problems).toEqual([expect.stringMatching(expected)]));

test('an index that goes backwards is reset, and one of 0 is not waited on', async () => {
  const indexes = [100, 7, 7, 0];
  const server = await startApiServer((response) => {
    if (indexes.length > 0) response.writeHead(200, { 'x-consul-index': indexes.shift() }).end('[]');
  });
  await start(server, { register: false, ttlMs: 1_800_000 });
  await eventually(() => expect(server.requests).toHaveLength(5));
  expect(server.requests.map(({ query }) => query.index)).toEqual([undefined, '100', undefined, '7', '1']);
});

test('an agent that fails shows in health() until it is back', async () => {
  const server = await startApiServer((response) => response.writeHead(500).end('No cluster leader'));
  const node = await start(server);
  await failing(node, /^discovery: consul is failing.*500.*No cluster leader/);
  server.answer = (response) => response.end('<html>');
  await failing(node, /no list of instances/);
  server.answer = (response) => response.end(JSON.stringify([{ Service: { ID: `tablemesh-${node.id}` } }]));
  await eventually(() => expect(node.health().problems).toEqual([]));
  // A real agent does not give the times of a check back.
  const { Check } = server.requests.find(({ method }) => method === 'PUT').body;
  expect(Check).toEqual({ TTL: '30000ms', Status: 'passing', DeregisterCriticalServiceAfter: '1m' });
});

test('the namespace, the partition and the login of the environment go with every request', async () => {
  vi.stubEnv('CONSUL_NAMESPACE', 'shop');
  vi.stubEnv('CONSUL_PARTITION', 'east');
  vi.stubEnv('CONSUL_HTTP_AUTH', 'ann:hunter:2');
  const server = await startApiServer((response) => response.end('[]'));
  const node = await start(server);
  await eventually(() => expect(server.requests.length).toBeGreaterThan(3));
  const authorization = `Basic ${btoa('ann:hunter:2')}`;
  server.answer = (response) => response.writeHead(401).end(`refused hunter:2 in ${authorization}`);
  await failing(node, /refused \(hidden\) in Basic \(hidden\)/);
  await node.close();
  for (const request of server.requests)
    expect(request).toMatchObject({ query: { ns: 'shop', partition: 'east' }, headers: { authorization } });
});

test('with CONSUL_HTTP_SSL, an http address gets nothing in clear text', async () => {
  const server = await startApiServer((response) => response.end('[]'));
  vi.stubEnv('CONSUL_HTTP_SSL', 'yes');
  expect(() => consul({ url: server.url })).toThrow('CONSUL_HTTP_SSL must be true or false');
  vi.stubEnv('CONSUL_HTTP_SSL', 'true');
  await failing(await start(server, { token: 'hunter2' }), /request to https:/);
  expect(server.requests).toEqual([]);
});

test('the token stays out of health() and the log, even if the server repeats it', async () => {
  const server = await startApiServer((response) => response.writeHead(403).end('unknown token hunter2'));
  const logger = recordingLogger();
  const node = await start(server, { token: 'hunter2' }, { logger });
  await failing(node, /unknown token/);
  expect(JSON.stringify([node.health(), logger.lines])).not.toContain('hunter2');
});
