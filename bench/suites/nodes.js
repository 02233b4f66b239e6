import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../dist/cli/bench/cluster.js';
import { cpuMsOf } from '../harness/cpu.js';
import { sum } from '../harness/statistics.js';
import { counted } from '../report/numbers.js';
import { ACKED, WRITES } from './replication.js';

const HEARTBEAT_MS = 1000;

export async function idleCost(members, serverPid, idleMs) {
  const serverCpuMs = () => serverPid && cpuMsOf([serverPid]);
  const usages = () => Promise.all(members.map((member) => member.call('usage')));
  const [before, serverBefore] = [await usages(), serverCpuMs()];
  await sleep(idleMs);
  const [serverAfter, after] = [serverCpuMs(), await usages()];
  const perMs = (field) =>
    sum(after.map((usage, at) => (usage[field] - before[at][field]) / (usage.atMs - before[at].atMs))) / members.length;
  return {
    idleCpu: 100 * perMs('cpuMs'),
    idleBytes: 1000 * perMs('bytes'),
    ...(serverAfter !== undefined && { serverCpu: (100 * (serverAfter - serverBefore)) / idleMs }),
  };
}

export const nodes = {
  title: 'The size of a cluster',
  rows: { tiny: 100, quick: 2000, full: 10_000 },
  peers: ['tablemesh', 'tablemesh-nats'],
  measures: {
    writes: WRITES,
    acked: ACKED,
    idleCpu: { label: 'idle CPU of a node, of one core', unit: '%' },
    idleBytes: { label: 'idle traffic to a node', unit: 'B/s' },
    serverCpu: { label: 'idle CPU of nats-server, of one core', unit: '%' },
  },
  targets: [],
  async run({ rows, size, nodes = size === 'tiny' ? [3] : [3, 10, 30], compare }) {
    const tiny = size === 'tiny';
    for (const count of nodes) {
      await compare({ at: `${count} nodes, ${counted(rows, 'rows')} a run` }, async (entrant) => {
        const cluster = await startCluster(entrant, count);
        const members = [cluster.writer, ...cluster.replicas];
        const linked = () => Promise.all(members.map((member) => member.call('linked', { replicas: count - 1 })));
        await linked();
        await cluster.rate(rows, { perTick: 100 });
        return async () => {
          // Idle comes first: the cluster has rested since its last writes, if only frozen.
          await linked();
          await sleep(tiny ? 0 : HEARTBEAT_MS);
          return {
            ...(await idleCost(members, entrant.start.serverPid, tiny ? 100 : 2 * HEARTBEAT_MS)),
            writes: await cluster.rate(rows, { perTick: 100 }),
            acked: await cluster.latency(Math.ceil(rows / 100)),
          };
        };
      });
    }
  },
};
