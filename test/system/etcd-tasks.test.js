import { KVClient } from 'etcd3';
import { Atomic } from 'tablemesh/atomic';
import { etcdCoordinator } from 'tablemesh/etcd';
import { Tasks } from 'tablemesh/tasks';
import { expect, onTestFinished, test, vi } from 'vitest';
import { hold } from '../coordination/atomic/nodes.js';
import { startMember } from '../services/processes.js';
import { recordWork } from '../services/work.js';
import { openGate, startNetwork } from '../support/network.js';
import { eventually, openNode, SECRET, startCluster } from '../support/nodes.js';
import { fill, SMALL, startEtcd } from './etcd-cluster.js';
import { installed } from './programs.js';

const BRISK = { heartbeatMs: 100, downAfterMs: 1000 };
const leaseMs = 4000;

async function openGateTo(host) {
  const gate = Object.assign(await openGate(), { target: host });
  onTestFinished(gate.close);
  return gate;
}

test('through the loss of the leader, a frozen holder and a killed one, work is done in the order of its tokens', async () => {
  const etcd = await startEtcd(3);
  const [seed] = await startCluster(1, BRISK);
  const members = ['x', 'y', 'z'].map((name) =>
    startMember({
      node: { name, secret: SECRET, peers: [seed.address], ...BRISK },
      singleton: 'billing',
      etcd: { hosts: etcd.hosts, leaseMs },
    }),
  );
  const history = () => members.flatMap((member) => member.events('work')).sort((one, other) => one.at - other.at);
  /** The member that is working after `delayMs` from now. */
  const holder = (delayMs = 200) => {
    const after = Number(process.hrtime.bigint()) / 1e6 + delayMs;
    return eventually(() => {
      const { at, node } = history().at(-1);
      expect(at).toBeGreaterThan(after);
      return members.find(({ name }) => name === node);
    });
  };
  await holder();

  const killed = await etcd.leader();
  await killed.process.kill();
  const first = await holder(leaseMs);
  killed.start();

  first.signal('SIGSTOP');
  const second = await holder();
  const stops = first.events('stop').length;
  first.signal('SIGCONT');
  await eventually(() => expect(first.events('stop')[stops]).toMatchObject({ code: 'COORDINATOR_UNAVAILABLE' }));

  (await etcd.leader()).process.signal('SIGSTOP');
  await second.kill();
  const third = await holder();
  expect([second === first, third === second]).toEqual([false, false]);

  // Two holders at once would interleave their tokens, and so would a token that went back.
  const tokens = history().map(({ fencingToken }) => fencingToken);
  expect(tokens).toEqual(tokens.toSorted((one, other) => one - other));
  const holders = new Set(history().map(({ node, fencingToken }) => `${node} ${fencingToken}`));
  expect(holders.size).toBe(new Set(tokens).size);
  expect(holders.size).toBeGreaterThanOrEqual(3);
  expect(await third.kill('SIGTERM')).toBe(0);
});

test('in a split mesh each partition still runs once', async () => {
  const etcd = await startEtcd(1);
  const network = await startNetwork(2, BRISK);
  const coordinator = etcdCoordinator({ hosts: etcd.hosts, leaseMs });
  const work = recordWork();
  const all = network.nodes.map((node) => new Tasks(node, { coordinator }));
  for (const [at, tasks] of all.entries()) tasks.partitioned('mail', 4, work.on(network.nodes[at]));
  await eventually(() => expect(work.nodes().sort()).toEqual(['a', 'a', 'b', 'b']));
  const before = [...work.log];

  network.cut(network.nodes[0]);
  // Each has given the other up, and asks etcd for its partitions.
  await eventually(() => expect(all.map(({ table }) => table.size)).toEqual([1, 1]));
  await network.heal();
  await eventually(() => expect(all[0].lookup('mail')).toHaveLength(4));
  expect(work.log).toEqual(before);
  const token = Math.max(...all[0].lookup('mail').map(({ fencingToken }) => fencingToken));

  await network.nodes[1].close();
  await eventually(() => expect(work.nodes()).toEqual(['a', 'a', 'a', 'a']));
  expect(all[0].lookup('mail').filter(({ fencingToken }) => fencingToken > token)).toHaveLength(2);
  expect(work.overlaps).toEqual([]);
  await network.nodes[0].close();
  expect([await etcd.client.getAll().count(), (await etcd.client.leaseClient.leaseLeases()).leases]).toEqual([0, []]);
});

test('a holder that loses etcd stops while its lock still stands, says why, and its tables carry on', async () => {
  const etcd = await startEtcd(1);
  const gate = await openGateTo(etcd.hosts[0]);
  const [a, b] = await startCluster(2, BRISK);
  const holdersAtStop = [];
  const windUp = async () => holdersAtStop.push(await etcd.client.get('tablemesh/default/locks/billing/0').string());
  const [work, janitor] = [recordWork({ windUp }), recordWork()];
  // The lock stands for the last quarter of the lease, which must outlast the stalls of a busy machine.
  const tasks = new Tasks(a, { coordinator: etcdCoordinator({ hosts: gate.address, leaseMs: 12_000 }) });
  tasks.singleton('billing', work.on(a));
  tasks.replicated('janitor', janitor.on(a));
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  const stop = new Tasks(b, { coordinator: etcdCoordinator({ hosts: etcd.hosts, leaseMs }) }).singleton(
    'billing',
    work.on(b),
  );

  gate.shut();
  await eventually(() => expect(work.log).toEqual(['a starts', 'a stops: COORDINATOR_UNAVAILABLE', 'b starts']));
  expect([holdersAtStop, janitor.log]).toEqual([['a'], ['a starts']]);
  expect(a.health().problems).toEqual([expect.stringContaining(`coordinator: etcd at ${gate.address} cannot be used`)]);
  a.table('users').set('ann', 1);
  await a.flush();
  expect(b.table('users').get('ann')).toBe(1);

  gate.open();
  await stop();
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  expect(a.health().problems).toEqual([]);
});

test('a lock that could not be given back is removed once etcd answers again', async () => {
  const etcd = await startEtcd(1);
  const gate = await openGateTo(etcd.hosts[0]);
  const node = openNode({ name: 'a' });
  const work = recordWork();
  const coordinator = etcdCoordinator({ hosts: gate.address, leaseMs: 16_000 });
  const stop = new Tasks(node, { coordinator }).singleton('billing', work.on(node));
  await eventually(() => expect(work.nodes()).toEqual(['a']));
  const { leases } = await etcd.client.leaseClient.leaseLeases();
  gate.shut();
  await stop();
  expect(await etcd.client.getAll().count()).toBe(1);
  gate.open();
  await eventually(async () => expect(await etcd.client.getAll().count()).toBe(0));
  expect((await etcd.client.leaseClient.leaseLeases()).leases).toEqual(leases);
});

test.each([
  ["Debian's", () => 'etcd'],
  ["conda-forge's", () => installed('etcd')],
])('with %s etcd, a singleton starts though the reply to its lock was lost', async (_, program) => {
  const etcd = await startEtcd(1, { program: program() });
  const { range, txn } = KVClient.prototype;
  onTestFinished(() => vi.restoreAllMocks());
  // As etcd 3.7 answers, which leaves the lease out of a range of keys only.
  vi.spyOn(KVClient.prototype, 'range').mockImplementation(async function (request, options) {
    const reply = await range.call(this, request, options);
    return request.keys_only ? { ...reply, kvs: reply.kvs.map((one) => ({ ...one, lease: '0' })) } : reply;
  });
  const lost = [];
  vi.spyOn(KVClient.prototype, 'txn').mockImplementationOnce(async function (request, options) {
    lost.push(await txn.call(this, request, options));
    throw new Error('The reply was lost.');
  });
  const [node, work] = [openNode({ name: 'a' }), recordWork()];
  const coordinator = etcdCoordinator({ hosts: etcd.hosts, leaseMs: 8000 });
  new Tasks(node, { coordinator }).singleton('billing', work.on(node));
  await eventually(() => expect(work.log).toEqual(['a starts']), 15_000);
  expect([lost, node.health().problems]).toMatchObject([[{ succeeded: true }], []]);
});

test("while etcd is out of space each lock fails with etcd's reason, and one is taken once it is compacted", async () => {
  const etcd = await startEtcd(1, { flags: SMALL });
  const atomic = new Atomic(openNode(), { coordinator: etcdCoordinator({ hosts: etcd.hosts, leaseMs }) });
  await atomic.lock('report', () => {});
  await fill(etcd);
  // The lease is still renewed, many times while these wait, and no renewal may hide the reason.
  const locks = Array.from({ length: 100 }, async (_, at) => {
    const failed = (error) => `${error.code}: ${/database space exceeded/.exec(error.message) ?? error.message}`;
    return atomic.lock('report', () => 'ran', { timeoutMs: 1000 + 20 * at }).catch(failed);
  });
  expect(new Set(await Promise.all(locks))).toEqual(new Set(['COORDINATOR_UNAVAILABLE: database space exceeded']));

  const { kv, maintenance } = etcd.client;
  await kv.compact({ revision: (await maintenance.status()).header.revision, physical: true });
  await maintenance.defragment();
  for (const alarm of (await maintenance.alarm({ action: 'Get' })).alarms)
    await maintenance.alarm({ ...alarm, action: 'Deactivate' });
  expect(await atomic.lock('report', () => 'ran')).toBe('ran');
});

test('a task whose lease is revoked is aborted, and starts again with a higher token', async () => {
  const etcd = await startEtcd(1);
  const node = openNode({ name: 'a' });
  const work = recordWork();
  const tasks = new Tasks(node, { coordinator: etcdCoordinator({ hosts: etcd.hosts, leaseMs }) });
  const tokens = [];
  tasks.on('start', ({ fencingToken }) => tokens.push(fencingToken)).singleton('billing', work.on(node));
  await eventually(() => expect(tokens).toHaveLength(1));
  await etcd.client.leaseClient.leaseRevoke((await etcd.client.leaseClient.leaseLeases()).leases[0]);
  await eventually(() => expect(work.log).toEqual(['a starts', 'a stops: COORDINATOR_UNAVAILABLE', 'a starts']));
  expect(tokens[1]).toBeGreaterThan(tokens[0]);
});

test('each permit is a lock in etcd, and tryLock obeys one that only etcd knows of', async () => {
  const etcd = await startEtcd(1);
  const atomic = new Atomic(openNode(), { coordinator: etcdCoordinator({ hosts: etcd.hosts, leaseMs }) });
  const terms = { permits: 2, timeoutMs: 30_000 };
  const prefix = 'tablemesh/default/locks/tablemesh:lock/api/';
  const holds = [await hold({ atomic }, 'api', terms), await hold({ atomic }, 'api', terms)];
  expect(await etcd.client.getAll().prefix(prefix).keys()).toEqual([prefix, `${prefix}1`]);
  holds[1].release();
  await holds[1].done;
  await eventually(async () =>
    expect(await atomic.tryLock('api', () => 'ran', terms)).toEqual({ acquired: true, value: 'ran' }),
  );
  await eventually(async () => expect(await etcd.client.get(`${prefix}1`).string()).toBeNull());
  await etcd.client.put(`${prefix}1`).value('a node on the other side');
  expect(await atomic.tryLock('api', () => 'ran', terms)).toEqual({ acquired: false });
  holds[0].release();
});
