import { execFile } from 'node:child_process';
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { eventually, SECRET, scratchFolder } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { Lan, loneHost } from './discovery-lan.js';
import { installed } from './programs.js';

export const EXAMPLE = fileURLToPath(new URL('../../examples/kubernetes', import.meta.url));
const SERVER = '10.1.0.1';
const flags = (all) => Object.entries(all).map(([flag, value]) => `--${flag}=${value}`);

/** A real etcd, API server and controllers on the first host of a new network. The tests do the kubelet's work. */
export async function startKubernetes(atEnd) {
  const [apiServer, controllers] = ['kube-apiserver', 'kube-controller-manager'].map((program) =>
    installed('kubernetes-server', program),
  );
  const client = installed('kubernetes-client', 'kubectl');
  const lan = new Lan(1, atEnd);
  const host = lan.add({ host: loneHost(atEnd) });
  const folder = host.folder();
  const file = (name, text) => {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  };
  const { key, cert } = selfSigned(`IP:${SERVER}`, folder);
  const token = randomUUID();
  const signer = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
    type: 'pkcs1',
    format: 'pem',
  });
  const config = {
    'current-context': 'test',
    clusters: [{ name: 'test', cluster: { server: `https://${SERVER}`, 'certificate-authority': cert } }],
    users: [{ name: 'admin', user: { token } }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'admin' } }],
  };
  const kubeconfig = file('kubeconfig', JSON.stringify(config));
  const command = [client, ...flags({ kubeconfig, 'cache-dir': join(folder, 'cache') })];
  const kubectl = async (args, input) => {
    const running = promisify(execFile)('ip', ['netns', 'exec', host.name, ...command, ...args], {
      env: { PATH: process.env.PATH },
      maxBuffer: 2 ** 26,
    });
    running.child.stdin.on('error', () => {}).end(input && JSON.stringify(input));
    return (await running).stdout;
  };

  host.serve('env', [`ETCD_UNSUPPORTED_ARCH=${process.arch}`, 'etcd', `--data-dir=${join(folder, 'etcd')}`]);
  const api = host.serve(
    apiServer,
    flags({
      'etcd-servers': 'http://127.0.0.1:2379',
      'advertise-address': SERVER,
      'secure-port': 443,
      'tls-cert-file': cert,
      'tls-private-key-file': key,
      'token-auth-file': file('tokens', `${token},admin,admin,system:masters\n`),
      'authorization-mode': 'RBAC',
      'service-account-issuer': `https://${SERVER}`,
      'service-account-key-file': file('signer.pem', signer),
      'service-account-signing-key-file': join(folder, 'signer.pem'),
      'service-cluster-ip-range': '10.96.0.0/24',
      'endpoint-reconciler-type': 'none',
    }),
  );
  await eventually(() => kubectl(['get', '--raw', '/readyz']), 150_000).catch((cause) => {
    throw new Error(`The API server did not start: ${api.output.slice(-3000)}`, { cause });
  });
  host.serve(
    controllers,
    flags({
      kubeconfig,
      controllers: 'endpointslice,deployment,replicaset,serviceaccount',
      'leader-elect': false,
      'secure-port': 0,
    }),
  );
  await kubectl(['create', '-f', '-'], { apiVersion: 'v1', kind: 'Node', metadata: { name: 'worker' } });
  return { lan, host, cert, command, kubectl };
}

/** A namespace in which the example's manifest has been applied, as its first lines say. */
export class Deployment {
  namespace = `shop-${randomUUID().slice(0, 8)}`;
  #cluster;
  #taken = new Set();

  static async in(cluster) {
    const deployment = new Deployment(cluster);
    await cluster.kubectl(['create', 'namespace', deployment.namespace]);
    await deployment.kubectl(['create', 'secret', 'generic', 'tablemesh', `--from-literal=secret=${SECRET}`]);
    await deployment.apply();
    return deployment;
  }

  constructor(cluster) {
    this.#cluster = cluster;
  }

  kubectl(args, input) {
    return this.#cluster.kubectl(['--namespace', this.namespace, ...args], input);
  }

  apply() {
    return this.kubectl(['apply', '--validate=strict', '-f', join(EXAMPLE, 'manifest.yaml')]);
  }

  async get(...what) {
    return JSON.parse(await this.kubectl(['get', ...what, '-o', 'json']));
  }

  patch(what, change, ...more) {
    return this.kubectl(['patch', what, '--type=merge', '-p', JSON.stringify(change), ...more]);
  }

  /** The endpoints of a Service, once it has that many. */
  endpoints(service, count) {
    return eventually(async () => {
      const { items } = await this.get('endpointslices', '-l', `kubernetes.io/service-name=${service}`);
      const endpoints = items.flatMap((slice) => slice.endpoints ?? []);
      expect([items.length > 0, endpoints.length]).toEqual([true, count]);
      return endpoints;
    });
  }

  /** What the kubelet mounts for a service account. */
  async account(name = 'web') {
    const folder = scratchFolder();
    writeFileSync(join(folder, 'token'), `${await this.kubectl(['create', 'token', name])}\n`);
    writeFileSync(join(folder, 'namespace'), this.namespace);
    copyFileSync(this.#cluster.cert, join(folder, 'ca.crt'));
    return folder;
  }

  /** Gives the next of the Deployment's pods a host. `report(ready)` tells Kubernetes its address and state. */
  async schedule() {
    const { metadata, spec } = await eventually(async () => {
      const free = (await this.get('pods')).items.find(({ metadata }) => !this.#taken.has(metadata.name));
      this.#taken.add(free.metadata.name);
      return free;
    });
    const { name } = metadata;
    await this.kubectl(['create', '-f', '-'], {
      apiVersion: 'v1',
      kind: 'Binding',
      metadata: { name },
      target: { name: 'worker' },
    });
    const host = this.#cluster.lan.add();
    const [container] = spec.containers;
    const env = { KUBERNETES_SERVICE_HOST: SERVER, KUBERNETES_SERVICE_PORT: '443' };
    for (const { name: variable, valueFrom } of container.env) {
      const { fieldRef, secretKeyRef: secret } = valueFrom;
      env[variable] = secret
        ? atob((await this.get('secret', secret.name)).data[secret.key])
        : { 'metadata.name': name, 'status.podIP': host.address }[fieldRef.fieldPath];
    }
    const report = (ready) => {
      const conditions = [{ type: 'Ready', status: ready ? 'True' : 'False' }];
      const status = { phase: 'Running', podIP: host.address, podIPs: [{ ip: host.address }], conditions };
      return this.patch(`pod/${name}`, { status }, '--subresource=status');
    };
    return { name, host, container, env, report, account: await this.account(spec.serviceAccountName) };
  }
}
