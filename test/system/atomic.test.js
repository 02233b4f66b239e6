import { etcdCoordinator } from 'tablemesh/etcd';
import { expect, onTestFinished, test } from 'vitest';
import { AtomicFleet, atomicChaos, SETUPS } from '../chaos/atomic.js';
import { coded, hold, withAtomics } from '../coordination/atomic/nodes.js';
import { openGate, startNetwork } from '../support/network.js';
import { startCluster } from '../support/nodes.js';
import { startEtcd } from './etcd-cluster.js';

const LONG = { timeout: 600_000 };
const PATIENT = { timeoutMs: 60_000 };

test.each(Object.keys(SETUPS))(
  'five processes are linearizable under every fault: %s (seed 1)',
  LONG,
  async (setup) => {
    const fleet = new AtomicFleet(setup, setup === 'etcd' ? (await startEtcd(1)).hosts : undefined);
    const { broken, faults, answered, holds } = await atomicChaos({ seed: 1 }, fleet);
    expect(broken).toEqual([]);
    expect(Object.keys(faults).sort()).toEqual(fleet.kinds.toSorted());
    expect([answered > 50, holds > 0]).toEqual([true, true]);
  },
);

test('with etcd the tokens are its revisions, and a node that loses it loses its lock and the lead', async () => {
  const etcd = await startEtcd(1);
  const gate = Object.assign(await openGate(), { target: etcd.hosts[0] });
  onTestFinished(gate.close);
  const nodes = await startCluster(3, { expectedNodes: 3, heartbeatMs: 200, downAfterMs: 3000 });
  const via = (hosts) => ({ coordinator: etcdCoordinator({ hosts, leaseMs: 4000 }) });
  const [a, b] = await withAtomics(nodes, (node) => via(node === nodes[0] ? gate.address : etcd.hosts));
  await a.atomic.increment(a.rows, 'n');
  const held = await hold(a, 'x');
  gate.shut();
  const [code, token] = await b.atomic.lock(
    'x',
    ({ fencingToken }) => [held.signal.reason?.code, fencingToken],
    PATIENT,
  );
  expect(code).toBe('COORDINATOR_UNAVAILABLE');
  expect([held.fencingToken < token, token < 1000]).toEqual([true, true]);
  expect(await b.atomic.increment(b.rows, 'n', 1, PATIENT)).toBe(2);
  await expect(a.atomic.lock('x', Boolean, { timeoutMs: 500 })).rejects.toEqual(coded('COORDINATOR_UNAVAILABLE'));
});

test('with etcd a leader that reaches it, but no majority, gives way', async () => {
  const { hosts } = await startEtcd(1);
  const network = await startNetwork(3, { expectedNodes: 3, downAfterMs: 2000 });
  const [a, b] = await withAtomics(network.nodes, () => ({ coordinator: etcdCoordinator({ hosts, leaseMs: 4000 }) }));
  await a.atomic.increment(a.rows, 'n');
  network.cut(a.node);
  expect(await b.atomic.increment(b.rows, 'n', 1, PATIENT)).toBe(2);
  await expect(a.atomic.increment(a.rows, 'n')).rejects.toEqual(coded('NO_QUORUM'));
});
