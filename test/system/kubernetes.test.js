import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { eventually, scratchFolder } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { expectCluster, expectHealthy, expectProblem, fileScope, statusesOf } from './discovery-lan.js';
import { Deployment, EXAMPLE, startKubernetes } from './kubernetes-cluster.js';
import { installed } from './programs.js';

const atEnd = fileScope();
let cluster;
beforeAll(async () => {
  cluster = await startKubernetes(atEnd);
}, 180_000);

/** A pod that has its address, and is not Ready. */
async function startPod(deployment) {
  const pod = await deployment.schedule();
  await pod.report(false);
  return pod;
}

async function nodeIn({ host, env, account }, options, execPath) {
  const program = host.program(env, { execPath });
  await program.useServiceAccount(account);
  await program.open({ discovery: 'auto', joinTimeoutMs: 100, ...options });
  return program;
}

/** Runs the manifest's own command. `probed` waits for that answer to its readiness probe. */
function exampleIn({ host, env, account, container }) {
  const mounted = 'mount -t tmpfs none /var/run && mkdir -p "$1" && cp "$0"/* "$1" && shift && exec "$@"';
  const command = ['sh', '-c', mounted, account, '/var/run/secrets/kubernetes.io/serviceaccount', ...container.command];
  const child = host.spawn(command, { cwd: EXAMPLE, env: { ...env, PATH: process.env.PATH } });
  const { path, port } = container.readinessProbe.httpGet;
  const url = `http://${host.address}:${container.ports.find(({ name }) => name === port).containerPort}`;
  const kubelet = host.program();
  const probe = () => kubelet.fetch(url + path);
  const probed = (status, health) =>
    eventually(async () => expect(await probe()).toEqual({ status, text: expect.stringContaining(health) }));
  return { child, probe, probed, visit: () => kubelet.fetch(url) };
}

test('pods that are not Ready meet with nothing but their service account, on this Node and on 26', async () => {
  const deployment = await Deployment.in(cluster);
  await deployment.patch('service/tablemesh', { spec: { publishNotReadyAddresses: false } });
  const pods = [await startPod(deployment), await startPod(deployment)];
  expect(await deployment.endpoints('tablemesh', 2)).toMatchObject(Array(2).fill({ conditions: { ready: false } }));
  const a = await nodeIn(pods[0]);
  await a.set('ann', 1);
  const b = await nodeIn(pods[1], { joinTimeoutMs: 50_000 }, installed('nodejs', 'node'));
  await b.ready();
  expect(await b.get('ann')).toBe(1);
  await expectCluster(a, b);
  expect(await a.lines('Chose a discovery strategy')).toMatchObject([{ strategy: 'kubernetes' }]);
  const members = (await a.online()).map(({ name, address }) => `${name} ${address}`);
  expect(members.sort()).toEqual(pods.map(({ name, host }) => `${name} ${host.address}:4370`).sort());
});

test('the first pod stays ok, though it is not Ready', async () => {
  const deployment = await Deployment.in(cluster);
  await deployment.patch('service/tablemesh', { spec: { publishNotReadyAddresses: false } });
  const pod = await startPod(deployment);
  await deployment.endpoints('tablemesh', 1);
  expect(await statusesOf(await nodeIn(pod))).toEqual(['ok']);
});

test("an API server that the pod's CA did not sign is not trusted", async () => {
  const pod = await startPod(await Deployment.in(cluster));
  copyFileSync(selfSigned('IP:10.1.0.1').cert, join(pod.account, 'ca.crt'));
  await expectProblem(await nodeIn(pod), /kubernetes is failing.*certificate/);
});

test('a rotated token is read again, and health() tells of the time between', async () => {
  const deployment = await Deployment.in(cluster);
  const pod = await startPod(deployment);
  const token = join(pod.account, 'token');
  const a = await nodeIn(pod, { discovery: { kubernetes: { serviceAccountDir: pod.account, intervalMs: 100 } } });
  await expectHealthy(a);
  // The API server remembers a good token for some seconds.
  await deployment.kubectl(['delete', 'serviceaccount', 'web']);
  await expectProblem(a, /kubernetes is failing.*401/);
  await deployment.apply();
  const b = await nodeIn(await startPod(deployment), { discovery: undefined, listen: '0.0.0.0:4370' });
  writeFileSync(token, readFileSync(join(await deployment.account(), 'token')));
  await expectCluster(a, b);
  expect(await a.problems()).toEqual([]);
});

describe('the example', () => {
  test.each(['SIGTERM', 'SIGINT'])('passes its probe only once it has joined, and hands over on %s', async (signal) => {
    const deployment = await Deployment.in(cluster);
    const forbid = () => deployment.kubectl(['delete', 'rolebinding', 'tablemesh-discovery']);
    await forbid();
    const a = await nodeIn(await startPod(deployment));
    const { child, probed, visit } = exampleIn(await startPod(deployment));
    await probed(503, 'It cannot look for other nodes');
    await deployment.apply();
    await probed(200, '"ok"');
    await forbid();
    await probed(200, 'degraded');
    await eventually(async () => expect(await a.online()).toHaveLength(2));
    await visit();
    child.kill(signal);
    expect(await once(child, 'exit')).toEqual([0, null]);
    expect(await a.count('visits', 'all')).toBe(1);
  });

  test('never passes its probe while the selector matches no pod, and does once that is mended', async () => {
    const deployment = await Deployment.in(cluster);
    await deployment.patch('service/tablemesh', { spec: { selector: { app: 'misspelt' } } });
    await deployment.endpoints('tablemesh', 0);
    const { probe, probed } = exampleIn(await startPod(deployment));
    // One pass would have kept it in service.
    await probed(503, 'degraded');
    expect(JSON.parse((await probe()).text).problems).toEqual([
      expect.stringMatching(/^discovery: kubernetes would not find other nodes.*lists no pod. Check that its selector/),
    ]);
    await deployment.apply();
    await probed(200, '"ok"');
  });

  test('keeps its rows through a rollout, in which an old pod is told to go only once the new one is Ready', async () => {
    const deployment = await Deployment.in(cluster);
    await deployment.kubectl(['scale', 'deployment/web', '--replicas=1']);
    await eventually(async () => expect((await deployment.get('pods')).items).toHaveLength(1));
    const leaving = async () =>
      (await deployment.get('pods')).items.flatMap(({ metadata }) =>
        metadata.deletionTimestamp ? [metadata.name] : [],
      );
    const run = async () => {
      const pod = await deployment.schedule();
      const example = exampleIn(pod);
      // As a kubelet may, it reports the address after the process has started.
      await example.probed(503, 'problems');
      await pod.report(false);
      await example.probed(200, '"ok"');
      expect(await leaving()).toEqual([]);
      await pod.report(true);
      return { ...pod, ...example };
    };
    const old = await run();
    await old.visit();
    await deployment.kubectl(['rollout', 'restart', 'deployment/web']);
    const next = await run();
    await eventually(async () => expect(await leaving()).toEqual([old.name]));
    expect(old.container.lifecycle.preStop.sleep.seconds).toBeGreaterThan(0);
    await old.visit();
    old.child.kill('SIGTERM');
    await once(old.child, 'exit');
    expect((await next.visit()).text).toBe(`3 visits, counted on ${next.name}\n`);
  });
});

describe('a listing', () => {
  /** An EndpointSlice that no controller keeps. */
  const slice = (hosts, ports, service = 'mesh') => ({
    apiVersion: 'discovery.k8s.io/v1',
    kind: 'EndpointSlice',
    metadata: { generateName: 'slice-', labels: { 'kubernetes.io/service-name': service } },
    addressType: hosts[0]?.includes(':') ? 'IPv6' : 'IPv4',
    endpoints: hosts.map((host) => ({ addresses: [host], conditions: { ready: false } })),
    ports,
  });

  async function setUp(...items) {
    const deployment = await Deployment.in(cluster);
    if (items.length > 0) await deployment.kubectl(['create', '-f', '-'], { apiVersion: 'v1', kind: 'List', items });
    const program = cluster.host.program({ TABLEMESH_SERVICE: 'mesh' });
    const given = { url: 'https://10.1.0.1', serviceAccountDir: await deployment.account() };
    return { deployment, list: async (options) => (await program.list('kubernetes', { ...given, ...options })).sort() };
  }

  test("merges the Service's slices, in both families, and no other's", async () => {
    const blog = await setUp(slice(['10.2.0.9']));
    const { deployment, list } = await setUp(
      slice(['10.2.0.2', '10.2.0.3']),
      slice([]),
      slice(['fd00::2']),
      slice(['10.2.0.8'], [], 'other'),
    );
    expect(await list()).toEqual(['10.2.0.2:4000', '10.2.0.3:4000', '[fd00::2]:4000']);
    expect(await list({ service: 'other' })).toEqual(['10.2.0.8:4000']);
    const grant = ['--role=tablemesh-discovery', `--serviceaccount=${deployment.namespace}:web`];
    await blog.deployment.kubectl(['create', 'rolebinding', 'guest', ...grant]);
    expect(await eventually(() => list({ namespace: blog.deployment.namespace }))).toEqual(['10.2.0.9:4000']);
  });

  test("takes the port from the option, else the one named tablemesh, else the node's own", async () => {
    const http = { name: 'http', port: 80 };
    const { list } = await setUp(
      slice(['10.2.0.2'], [http, { name: 'tablemesh', port: 4370 }]),
      slice(['10.2.0.3'], [http]),
    );
    expect(await list()).toEqual(['10.2.0.2:4370', '10.2.0.3:4000']);
    expect(await list({ port: 5000 })).toEqual(['10.2.0.2:5000', '10.2.0.3:5000']);
    expect(await list({ port: 'http' })).toEqual(['10.2.0.2:80', '10.2.0.3:80']);
    await expect(list({ port: 'mesh' })).rejects.toThrow('no port named mesh');
  });

  test('follows the pages to the end, with one request for each', async () => {
    const { list } = await setUp(...Array.from({ length: 101 }, (_, index) => slice([`10.2.0.${index + 1}`])));
    const lists = async () => {
      const counter = /^apiserver_request_total\{.*resource="endpointslices",scope="namespace".*verb="LIST".* (\d+)$/gm;
      const metrics = await cluster.kubectl(['get', '--raw', '/metrics']);
      return [...metrics.matchAll(counter)].reduce((sum, [, count]) => sum + Number(count), 0);
    };
    const before = await lists();
    expect(new Set(await list()).size).toBe(101);
    expect((await lists()) - before).toBe(3);
  });

  test('needs no token through kubectl proxy', async () => {
    const { deployment, list } = await setUp(slice(['10.2.0.2']));
    cluster.host.spawn([...cluster.command, 'proxy', '--port=8001'], { stdio: 'ignore' }, onTestFinished);
    const options = {
      url: 'http://127.0.0.1:8001',
      serviceAccountDir: scratchFolder(),
      namespace: deployment.namespace,
    };
    expect(await eventually(() => list(options))).toEqual(['10.2.0.2:4000']);
  });

  test('explains a missing Service, and a missing Role', async () => {
    const { deployment, list } = await setUp();
    await expect(list()).rejects.toThrow(`${deployment.namespace} has no EndpointSlice of a Service named mesh`);
    await expect(list({ serviceAccountDir: await deployment.account('default') })).rejects.toThrow(
      /403: .*cannot list resource "endpointslices".*Bind the service account to a Role/,
    );
  });
});
