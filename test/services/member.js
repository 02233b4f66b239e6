// A node in a process of its own, for tests that kill or freeze one. It reports each step of its singleton.
import { setTimeout as delay } from 'node:timers/promises';
import { createNode } from 'tablemesh';
import { Beacon } from 'tablemesh/beacon';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';

const options = JSON.parse(process.argv[2]);
const node = createNode(options.node);
/** The monotonic clock, which all processes of a host share, in milliseconds. */
const now = () => Number(process.hrtime.bigint() / 1000n) / 1000;
const report = (type, fields) => console.log(JSON.stringify({ type, node: node.name, at: now(), ...fields }));
process.once('SIGTERM', () => node.close());

if (options.role) {
  await new Beacon(node).register({ resource: options.role }, { timeoutMs: 30_000 });
  await new Services(node).register(options.role, () => process.pid);
}
if (options.singleton) {
  const coordinator = options.etcd && (await import('tablemesh/etcd')).etcdCoordinator(options.etcd);
  new Tasks(node, { coordinator }).singleton(options.singleton, async ({ signal, fencingToken }) => {
    // Each report says that the signal had not aborted at some time after `at`.
    for (let at = now(); !signal.aborted; at = now()) {
      report('work', { at, fencingToken });
      await delay(20);
    }
    report('stop', { code: signal.reason.code });
  });
}
await node.ready();
report('ready', { address: node.address });
