import { clusterConsensus } from '../admin/consensus.js';
import type { Overview, Vitals } from '../admin/protocol.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { grouped } from './grouped.js';
import { isConfig, type Mask } from './mask.js';
import type { ClusterView, MemberView } from './shapes.js';

function byName(one: { name: string }, other: { name: string }): number {
  return one.name.localeCompare(other.name, 'en', { numeric: true });
}

function processOf({ process, id }: Vitals): string {
  return process ?? id;
}

function memberOf(
  { name, address = '', status, vitals }: Overview['members'][number],
  processes: string[],
): MemberView {
  const state = status === 'online' ? 'silent' : 'offline';
  if (!vitals) return { name, address, state, problems: [], links: [], clients: [], backups: [] };
  const { id: run, atMs, offsetMs, health, peers, writes, clients = [], backups = [] } = vitals;
  return {
    name,
    address,
    state: health.status,
    problems: health.problems,
    offsetMs,
    links: peers.map(({ name: to, lagMs, skewMs }) => ({ to, lagMs, skewMs })),
    totals: { run, atMs, writes, sentBytes: peers.reduce((sum, { bytesSent }) => sum + bytesSent, 0) },
    process: processes.indexOf(processOf(vitals)),
    clients,
    backups,
  };
}

export function clusterView(cluster: string, { members, tables }: Overview, mask: Mask): ClusterView {
  const reads = new Map<string, { hits: number; misses: number }>();
  for (const { name, hits, misses } of members.flatMap(({ vitals }) => vitals?.caches ?? [])) {
    const sum = reads.get(name) ?? { hits: 0, misses: 0 };
    reads.set(name, { hits: sum.hits + hits, misses: sum.misses + misses });
  }
  const processes = grouped(
    members.flatMap(({ vitals }) => vitals ?? []),
    processOf,
  );
  return {
    cluster,
    via: members[0].name,
    members: members.toSorted(byName).map((member) =>
      memberOf(
        member,
        processes.map(([id]) => id),
      ),
    ),
    processes: processes.map(([, all]) => ({ memoryBytes: all[0].memoryBytes, members: all.length })),
    consensus: clusterConsensus(members.map(({ name, vitals }) => ({ name, health: vitals?.health }))),
    transactions: {
      commits: members.reduce((sum, { vitals }) => sum + (vitals?.transactions?.commits ?? 0), 0),
      conflicts: members.reduce((sum, { vitals }) => sum + (vitals?.transactions?.conflicts ?? 0), 0),
    },
    tables: tables.toSorted(byName).map(({ name: table, type, rows, bytes }) => ({
      table,
      type,
      rows,
      bytes,
      ...(reads.get(table) ?? { hits: 0, misses: 0 }),
      countsHits: DESCRIPTORS[type]?.metrics?.hits !== undefined,
      masked: mask.of({ table, type }),
      isSecret: DESCRIPTORS[type]?.isSecret,
      isConfig: isConfig(table) || undefined,
    })),
  };
}
