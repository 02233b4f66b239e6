import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { relative } from 'node:path';
import { inspect } from 'node:util';
import { sharedNode } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';
import { local } from 'tablemesh/discovery';
import { natsTransport } from 'tablemesh/nats';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../support/network.js';
import { openNode, recordingLogger, SECRET, scratchFolder, startNode } from '../support/nodes.js';

const otherCopy = createRequire(import.meta.url)('tablemesh');
const OTHER_SECRET = 'another secret, just as long';

/** `sharedNode`, for a cluster name of the test's own. */
function newCluster() {
  const cluster = randomUUID();
  return (options, share = sharedNode) => {
    const node = share({ cluster, logger: recordingLogger(), ...options });
    onTestFinished(() => node.close({ timeoutMs: 1000 }).catch(() => {}));
    return node;
  };
}

function stubEnv(name, value) {
  vi.stubEnv(name, value);
  onTestFinished(() => vi.unstubAllEnvs());
}

test('a cluster name has one node, in every copy of the package', () => {
  const shared = newCluster();
  expect(otherCopy.sharedNode).not.toBe(sharedNode);
  expect(shared({}, otherCopy.sharedNode)).toBe(shared());
  expect(newCluster()()).not.toBe(shared());
});

test('the cluster name may come from the environment', () => {
  const node = newCluster()();
  stubEnv('TABLEMESH_CLUSTER', node.cluster);
  expect(sharedNode()).toBe(node);
});

test('a later call may leave options out, repeat them in another form, or state those in force', () => {
  const shared = newCluster();
  const dataDir = scratchFolder();
  stubEnv('TABLEMESH_EXPECTED_NODES', '3');
  const node = shared({ secret: SECRET, dataDir, peers: [] });
  expect(shared({ secret: undefined })).toBe(node);
  expect(shared({ secret: [SECRET], dataDir: relative('.', dataDir), peers: [] })).toBe(node);
  expect(shared({ name: node.name, listen: '127.0.0.1:0', heartbeatMs: 1000, expectedNodes: 3 })).toBe(node);
});

test('objects that a hot reload makes anew contradict nothing', async () => {
  const own = () => ({ name: 'own', search: () => [] });
  const servers = `127.0.0.1:${await freePort()}`;
  for (const fresh of [() => ({ discovery: [own()] }), () => ({ transport: natsTransport({ servers }) })]) {
    const shared = newCluster();
    expect(shared({ secret: SECRET, ...fresh() })).toBe(shared({ secret: SECRET, ...fresh() }));
  }
});

test.each([
  ['secret', OTHER_SECRET],
  ['secret', [OTHER_SECRET, SECRET]],
  ['name', 'b'],
  ['listen', '127.0.0.1:1'],
  ['peers', ['127.0.0.1:1']],
  ['discovery', local()],
  ['transport', natsTransport({ servers: '127.0.0.1:1' })],
  ['dataDir', 'elsewhere'],
  ['heartbeatMs', 500],
  ['expectedNodes', 3],
])('another %s is refused by name, and the node goes on', (name, value) => {
  const shared = newCluster();
  const node = shared({ secret: [SECRET, OTHER_SECRET], name: 'a' });
  const message = expect.stringContaining(`another value for ${name}.`);
  const refusal = (() => {
    try {
      shared({ [name]: value }, otherCopy.sharedNode);
    } catch (error) {
      return error;
    }
  })();
  expect(refusal).toMatchObject({ code: 'INVALID_OPTION', message });
  const printed = inspect([refusal, globalThis[Symbol.for('tablemesh.sharedNodes')]], { depth: 5 });
  expect([SECRET, OTHER_SECRET].filter((secret) => printed.includes(secret))).toEqual([]);
  expect(shared()).toBe(node);
});

test('a bad option is refused on every call', () => {
  const shared = newCluster();
  expect(() => shared({ datadir: 'x' })).toThrow('sharedNode: unknown option "datadir"');
  shared();
  expect(() => shared({ logger: 1 })).toThrow('sharedNode: logger must be');
});

test('a closed node is replaced, with any options', async () => {
  const shared = newCluster();
  await shared({ name: 'a' }).close();
  expect(shared({ name: 'b' }).name).toBe('b');
});

test('so is one whose services are still winding down', async () => {
  const shared = newCluster();
  const node = shared();
  await new Beacon(node).register({ resource: 'gate' });
  const closed = node.close();
  const next = shared();
  expect(next).not.toBe(node);
  await closed;
  expect(shared()).toBe(next);
});

test('a node that could not get its folder is replaced', async () => {
  const [cluster, dataDir] = [randomUUID(), scratchFolder()];
  const shared = newCluster();
  const holder = openNode({ cluster, dataDir });
  const failed = shared({ cluster, dataDir });
  expect(shared({ cluster, dataDir })).not.toBe(failed);
  await expect(failed.ready()).rejects.toMatchObject({ code: 'DATA_DIR_LOCKED' });
  await holder.close();
  await expect(shared({ cluster, dataDir }).ready()).resolves.toBeUndefined();
});

test('a node that could not get its port is replaced', async () => {
  const shared = newCluster();
  const holder = await startNode();
  const options = { listen: holder.address, secret: SECRET };
  await expect(shared(options).ready()).rejects.toMatchObject({ code: 'LISTEN_FAILED' });
  await holder.close();
  await expect(shared(options).ready()).resolves.toBeUndefined();
});
