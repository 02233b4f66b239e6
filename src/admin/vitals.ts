import { DESCRIPTORS } from '../tables/descriptors.js';
import type { AdminHost } from './host.js';
import { type Overview, topicOf, type Vitals } from './protocol.js';
import { statsOf } from './stats.js';

/** A member that takes longer is shown as silent, so that it does not hold up the picture of the others. */
const VITALS_MS = 1500;

export function vitalsOf({ node, engine }: AdminHost): Vitals {
  const { tables, peers } = statsOf(engine);
  return {
    id: node.id,
    atMs: engine.runtime.monotonic(),
    offsetMs: engine.runtime.offsetMs(),
    health: node.health(),
    peers,
    writes: tables.reduce((sum, { writes }) => sum + writes, 0),
    memoryBytes: process.memoryUsage.rss(),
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
  const tables = statsOf(engine).tables.map(({ name, type, rows, bytes }) => ({ name, type, rows, bytes }));
  return { tables, members: await Promise.all(members) };
}
