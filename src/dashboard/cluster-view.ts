import { clusterConsensus } from '../admin/consensus.js';
import type { Overview } from '../admin/protocol.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import type { Mask } from './mask.js';
import type { ClusterView, MemberView } from './shapes.js';

function byName(one: { name: string }, other: { name: string }): number {
  return one.name.localeCompare(other.name, 'en', { numeric: true });
}

function memberOf({ name, address = '', status, vitals }: Overview['members'][number]): MemberView {
  if (!vitals) return { name, address, state: status === 'online' ? 'silent' : 'offline', problems: [], links: [] };
  const { id: run, atMs, offsetMs, health, peers, writes, memoryBytes } = vitals;
  return {
    name,
    address,
    state: health.status,
    problems: health.problems,
    offsetMs,
    links: peers.map(({ name: to, lagMs, skewMs }) => ({ to, lagMs, skewMs })),
    totals: { run, atMs, writes, memoryBytes, sentBytes: peers.reduce((sum, { bytesSent }) => sum + bytesSent, 0) },
  };
}

export function clusterView(cluster: string, { members, tables }: Overview, mask: Mask): ClusterView {
  const reads = new Map<string, { hits: number; misses: number }>();
  for (const { name, hits, misses } of members.flatMap(({ vitals }) => vitals?.caches ?? [])) {
    const sum = reads.get(name) ?? { hits: 0, misses: 0 };
    reads.set(name, { hits: sum.hits + hits, misses: sum.misses + misses });
  }
  return {
    cluster,
    via: members[0].name,
    members: members.toSorted(byName).map(memberOf),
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
    })),
  };
}
