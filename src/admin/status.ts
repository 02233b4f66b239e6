import { hostname } from 'node:os';
import { pidSpace } from '../base/process-identity.js';
import { runSteps, type Steps } from '../base/runtime.js';
import type { Replica } from '../replica/replica.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { Digest } from './digest.js';
import type { AdminHost } from './host.js';
import { type ClusterStatus, type Overview, type Report, topicOf, type Vitals } from './protocol.js';
import { statsOf } from './stats.js';

/** Each node sweeps by its own clock, so rows that are due within this long are not compared. */
const HORIZON_MS = 30_000;
/** Enough for the digests of the largest tables. A member that has died is given up sooner, when its link goes. */
const REPORT_MS = 20_000;
const PATIENCE_MS = 1000;
/** The tables past this many, by name, share one digest. */
const MAX_DIGESTS = 1000;

/** Asks every online member for its report. */
export async function statusOf({ node, engine }: AdminHost): Promise<ClusterStatus> {
  const request = { horizon: Math.ceil(engine.runtime.now()) + HORIZON_MS };
  const members = node.members().map(async (member, index) => {
    const id = index === 0 ? node.id : engine.mesh?.roster.find(member.name)?.run.toString(36);
    const report = await engine.channels
      .request<Report>(member.name, topicOf('report'), request, { timeoutMs: REPORT_MS, channel: 'data' })
      .catch(() => undefined);
    const gone = !report && id !== undefined && !node.isOnline(id);
    return { ...member, status: gone ? ('offline' as const) : member.status, id, report };
  });
  return { members: await Promise.all(members) };
}

export async function reportOf({ node, engine, waits }: AdminHost, horizon: number): Promise<Report> {
  await waits.catchUpBriefly(PATIENCE_MS);
  const compared = await new Promise<Pick<Report, 'seen' | 'digests'>>((resolve, reject) =>
    runSteps(engine.runtime, digestsOf(engine.replica, horizon), resolve, reject),
  );
  return { health: node.health(), peers: statsOf(engine).peers, ...compared };
}

function seenDigest(replica: Replica): number {
  const digest = new Digest();
  for (const [origin, stamp] of replica.seen) if (stamp > 0) digest.add(origin, stamp);
  return digest.value;
}

/** Caches are left out, since each node evicts for itself. */
function* digestsOf(replica: Replica, horizon: number): Steps<Pick<Report, 'seen' | 'digests'>> {
  const seen = seenDigest(replica);
  const digests: Report['digests'] = [];
  for (const store of [...replica.stores()]) {
    const { name, type } = store.head;
    if (store.type.evicts) continue;
    const digest = new Digest();
    yield* store.scan(0, true, (entry) => {
      if (entry.value !== undefined && store.lasts(entry, horizon)) digest.add(entry.origin, entry.stamp);
      return false;
    });
    if (digest.value !== 0) digests.push({ name, type, digest: digest.value });
  }
  digests.sort((one, other) => (one.name < other.name ? -1 : Number(one.name > other.name)));
  const rest = digests.splice(MAX_DIGESTS).reduce((sum, { digest }) => (sum + digest) % 2 ** 48, 0);
  if (rest !== 0) digests.push({ name: `(one past the first ${MAX_DIGESTS})`, type: 'table', digest: rest });
  return { seen: seen === seenDigest(replica) ? seen : undefined, digests };
}

/** A member that takes longer is shown as silent, so that it does not hold up the picture of the others. */
const VITALS_MS = 1500;

export function vitalsOf({ node, engine, backupReports }: AdminHost): Vitals {
  const { tables, peers, transactions } = statsOf(engine);
  const clients = new Map<string, number>();
  for (const { socket } of engine.mesh?.clients ?? []) {
    const host = socket.remoteHost?.replace(/^::ffff:/, '') ?? '';
    clients.set(host, (clients.get(host) ?? 0) + 1);
  }
  return {
    id: node.id,
    transactions,
    atMs: engine.runtime.monotonic(),
    offsetMs: engine.runtime.offsetMs(),
    health: node.health(),
    peers,
    writes: tables.reduce((sum, { writes }) => sum + writes, 0),
    memoryBytes: process.memoryUsage.rss(),
    process: `${pidSpace() || hostname()} ${process.pid}`,
    hasLease: engine.group.lease?.held ?? false,
    clients: Array.from(clients, ([host, count]) => ({ host, count })),
    backups: Array.from(backupReports, (report) => report()),
    caches: tables
      .filter(({ type }) => DESCRIPTORS[type].metrics?.hits)
      .map(({ name, hits, misses }) => ({ name, hits, misses })),
  };
}

/** Unlike a status it compares no rows, so it can be asked for every second. */
export async function overviewOf({ node, engine }: AdminHost): Promise<Overview> {
  const members = node.members().map(async (member, index) => ({
    ...member,
    id: index === 0 ? node.id : engine.mesh?.roster.find(member.name)?.run.toString(36),
    vitals: await engine.channels
      .request<Vitals>(member.name, topicOf('vitals'), {}, { timeoutMs: VITALS_MS, priority: 'high' })
      .catch(() => undefined),
  }));
  const tables = statsOf(engine).tables.map(({ name, type, rows, memoryBytes }) => ({
    name,
    type,
    rows,
    bytes: memoryBytes,
  }));
  return { tables, members: await Promise.all(members) };
}
