import type { ClusterStatus, Report } from '../admin/protocol.js';

export interface Agreement {
  /**
   * `'differ'` only if the members have applied the same writes and still hold other rows. `'changing'` if writes were
   * on their way. `'unknown'` if an online member gave no report.
   */
  state: 'agree' | 'changing' | 'differ' | 'unknown';
  /** Those that were not the same on every member. */
  tables: string[];
}

export function agreementOf({ members }: ClusterStatus): Agreement {
  const online = members.filter(({ status }) => status === 'online');
  const reports = online.flatMap(({ report }): Report[] => (report ? [report] : []));
  const holders = new Map<string, { name: string; count: number }>();
  for (const { name, type, digest } of reports.flatMap(({ digests }) => digests)) {
    const id = `${type} ${digest} ${name}`;
    holders.set(id, { name, count: (holders.get(id)?.count ?? 0) + 1 });
  }
  const uneven = [...holders.values()].filter(({ count }) => count < reports.length);
  const tables = [...new Set(uneven.map(({ name }) => name))].sort();
  if (tables.length === 0) return { state: reports.length < online.length ? 'unknown' : 'agree', tables };
  const settled = reports.every(({ seen }) => seen !== undefined && seen === reports[0].seen);
  return { state: settled ? 'differ' : 'changing', tables };
}
