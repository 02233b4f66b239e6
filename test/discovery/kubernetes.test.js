import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { kubernetes } from 'tablemesh/discovery';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { eventually, linked, scratchFolder, startNode } from '../support/nodes.js';
import { isolateEnvironment } from './environment.js';
import { KubernetesServer, slice } from './kubernetes-server.js';

isolateEnvironment();

async function setUp() {
  const server = await new KubernetesServer().start();
  onTestFinished(() => server.stop());
  const account = scratchFolder();
  writeFileSync(join(account, 'token'), `${server.token}\n`);
  writeFileSync(join(account, 'namespace'), 'shop');
  const strategy = (options) => kubernetes({ url: server.url, serviceAccountDir: account, intervalMs: 20, ...options });
  /** One listing. Nothing dials what it gives. */
  const list = (options) => strategy(options).search({ address: '0.0.0.0:4000', signal: new AbortController().signal });
  return { server, account, strategy, list };
}

const sliceOf = ({ address }) => slice(['127.0.0.1'], [{ name: 'tablemesh', port: Number(address.split(':')[1]) }]);

test('a pod joins the others before any of them passes its readiness probe', async () => {
  const { server, strategy } = await setUp();
  const a = await startNode();
  a.table('users').set('ann', 1);
  server.slices = [sliceOf(a)];
  const b = await startNode({ discovery: strategy(), joinTimeoutMs: 50_000 });
  expect(b.table('users').get('ann')).toBe(1);
});

test("the Service's slices are merged, in both families, and no other's", async () => {
  const { server, list } = await setUp();
  server.slices = [
    slice(['127.0.0.2', '127.0.0.3']),
    slice([]),
    slice(['::1']),
    slice(['127.0.0.8'], [], { service: 'web' }),
    slice(['127.0.0.9'], [], { namespace: 'blog' }),
  ];
  expect(await list()).toEqual(['127.0.0.2:4000', '127.0.0.3:4000', '[::1]:4000']);
  expect(await list({ service: 'web' })).toEqual(['127.0.0.8:4000']);
  expect(await list({ namespace: 'blog' })).toEqual(['127.0.0.9:4000']);
  vi.stubEnv('TABLEMESH_SERVICE', 'web');
  expect(await list()).toEqual(['127.0.0.8:4000']);
});

test("the port is the option, else the one named tablemesh, else the node's own", async () => {
  const { server, list } = await setUp();
  const http = { name: 'http', port: 80 };
  server.slices = [slice(['127.0.0.2'], [http, { name: 'tablemesh', port: 4370 }]), slice(['127.0.0.3'], [http])];
  expect(await list()).toEqual(['127.0.0.2:4370', '127.0.0.3:4000']);
  expect(await list({ port: 5000 })).toEqual(['127.0.0.2:5000', '127.0.0.3:5000']);
  expect(await list({ port: 'http' })).toEqual(['127.0.0.2:80', '127.0.0.3:80']);
  await expect(list({ port: 'mesh' })).rejects.toThrow('no port named mesh');
});

describe('paging', () => {
  const slices = (...hosts) => hosts.map((host) => slice([`127.0.0.${host}`]));

  test('is followed to the end', async () => {
    const { server, list } = await setUp();
    Object.assign(server, { pageSize: 2, slices: slices(2, 3, 4, 5, 6) });
    expect(await list()).toHaveLength(5);
    expect(server.requests).toHaveLength(3);
  });

  test('starts over at a 410, and keeps nothing of the expired list', async () => {
    const { server, list } = await setUp();
    const expires = vi.fn().mockImplementationOnce(() => {
      server.slices = slices(4, 5);
      return true;
    });
    Object.assign(server, { pageSize: 1, slices: slices(2, 3), expires });
    expect(await list()).toEqual(['127.0.0.4:4000', '127.0.0.5:4000']);
  });

  test('that always expires is given up', async () => {
    const { server, list } = await setUp();
    Object.assign(server, { pageSize: 1, slices: slices(2, 3), expires: () => true });
    await expect(list()).rejects.toThrow('did not end within 20 requests');
  });
});

test('a rotated token is read again, and health() tells of the time between', async () => {
  const { server, account, strategy } = await setUp();
  server.slices = [slice([])];
  const a = await startNode({ discovery: strategy(), joinTimeoutMs: 50 });
  const b = await startNode();
  await eventually(() => expect(server.requests.length).toBeGreaterThan(1));
  server.token = 'second-token';
  server.slices = [sliceOf(b)];
  await eventually(() => expect(a.health().problems).toEqual([expect.stringMatching(/kubernetes is failing.*401/)]));
  writeFileSync(join(account, 'token'), server.token);
  await linked(a, b);
  expect(a.health().problems).toEqual([]);
});

test('kubectl proxy needs no token', async () => {
  const { server, account, list } = await setUp();
  Object.assign(server, { token: undefined, slices: [slice(['127.0.0.2'])] });
  rmSync(join(account, 'token'));
  expect(await list()).toHaveLength(1);
});

test.each([
  ['a missing Role', { allowed: false }, /403: this account may not list.*Bind the service account to a Role/],
  ['a missing Service', {}, /shop has no EndpointSlice of a Service named tablemesh/],
  ['an overloaded server', { fault: (response) => response.writeHead(429).end('Slow\ndown') }, /429: Slow down/],
  ['a redirect', { fault: (response) => response.writeHead(302, { location: '/x' }).end() }, /answered 302/],
  ['a page that is not JSON', { fault: (response) => response.end('<html>') }, /no list of slices/],
  ['a dropped connection', { fault: (response) => response.destroy() }, /request to http:\S+ failed/],
  ['half an answer', { fault: (response) => response.write('{', () => response.destroy()) }, /failed/],
  ['a huge answer', { fault: (response) => response.end(Buffer.alloc(17 * 2 ** 20)) }, /longer than/],
])('%s is explained', async (_, state, expected) => {
  const { server, list } = await setUp();
  Object.assign(server, state);
  await expect(list({ timeoutMs: 30_000 })).rejects.toThrow(expected);
});

test('a server that stops in mid-answer times out', async () => {
  const { server, list } = await setUp();
  server.fault = (response) => response.write('{');
  await expect(list({ timeoutMs: 50 })).rejects.toThrow('timed out after 50 ms');
});

test('a pod with no service account is told how to get one', async () => {
  const { list } = await setUp();
  await expect(list({ serviceAccountDir: scratchFolder() })).rejects.toThrow('automountServiceAccountToken');
});
