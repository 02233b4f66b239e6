import { messageOf } from '../base/error.js';
import { MAX_SKEW_MS } from '../base/limits.js';
import { keepsName } from '../cluster/hello.js';
import type { Mesh } from '../cluster/mesh.js';
import { type Consensus, consensusOf, problemOf } from '../consensus/report.js';
import type { NodeState } from './stats.js';

export type ProblemKind =
  | 'closed'
  | 'starting'
  | 'peers'
  | 'lag'
  | 'skew'
  | 'name'
  | 'discovery'
  | 'transport'
  | 'coordinator'
  | 'task'
  | 'consensus'
  | 'disk'
  | 'backup'
  | 'sessions'
  | 'tombstones'
  | 'type';

/** Its kind, a colon, and a sentence for people. */
export type Problem = `${ProblemKind}: ${string}`;

export interface Health {
  /** `'down'` before the node is ready and after it closed. `'degraded'` when it serves, but has problems. */
  status: 'ok' | 'degraded' | 'down';
  problems: Problem[];
  /** Only where atomic calls, singletons or config are in use. */
  consensus?: Consensus;
}

const MAX_LAG_MS = 5000;

/** `others` are the problems of parts that the engine does not know of. */
export function healthOf(engine: NodeState, expectedNodes: number | undefined, others: readonly Problem[]): Health {
  if (engine.failure)
    return { status: 'down', problems: [`closed: the node could not start. ${messageOf(engine.failure)}`] };
  if (engine.closing) return { status: 'down', problems: ['closed: the node is closed.'] };
  const problems = [
    ...(engine.mesh ? clusterProblems(engine, engine.mesh, expectedNodes) : []),
    ...tableProblems(engine),
    ...new Set(others),
  ];
  const failure = engine.dataDir?.failure ?? engine.dataDir?.compactionFailure;
  if (failure)
    problems.push(
      `disk: ${failure.message} ${engine.dataDir?.failure ? 'New writes are in memory only.' : 'The log is not being compacted.'}`,
    );
  const leaderless = problemOf(engine.group, engine.replica.settings.heartbeatMs);
  if (leaderless) problems.push(`consensus: ${leaderless}`);
  const consensus = consensusOf(engine.group);
  if (!engine.ready) problems.unshift(`starting: ${engine.doubt}`);
  const status = !engine.ready ? 'down' : problems.length > 0 ? 'degraded' : 'ok';
  return { status, problems, ...(consensus && { consensus }) };
}

function* clusterProblems(
  { replica, replicator, name, ready, currency }: NodeState,
  mesh: Mesh,
  expectedNodes = 0,
): Generator<Problem> {
  if (mesh.problem) yield `transport: ${mesh.problem}`;
  const missing = mesh.roster.missing();
  const online = mesh.links.size + 1;
  const seeds = mesh.dialer.unreached.filter(({ seed, error }) => seed && error);
  const isAlone = ready && online === 1 && seeds.length > 0;
  if (currency?.lack && !(online === 1 && currency.isAlone)) yield `peers: ${currency.lack}`;
  const stalledMs = currency?.stalledMs;
  if (stalledMs) yield `lag: this process stood still for ${stalledMs} ms, and is catching up.`;
  if (missing.length > 0) yield `peers: offline without a goodbye: ${missing.join(', ')}.`;
  if (online < expectedNodes) yield `peers: ${online} of ${expectedNodes} expected nodes are online.`;
  if (isAlone) yield `peers: alone, since none of the peers answers. ${seeds[0].address}: ${messageOf(seeds[0].error)}`;
  const offsetMs = mesh.introductions?.time.offsetMs ?? 0;
  const apart = (ms: number): string => `${Math.round(Math.abs(ms) / 1000)} s ${ms > 0 ? 'ahead of' : 'behind'}`;
  if (offsetMs !== 0)
    yield `skew: this node's clock is ${apart(offsetMs)} the cluster's time, which it uses instead. Fix the clock, or if it is right restart the node.`;
  for (const { table, own, peer, theirs } of mesh.keyFields.differences()) {
    if (replica.find('table', table)?.exists)
      yield `type: ${table} has the key ${own} here, and ${theirs} on ${peer}. Give every node the same key option.`;
  }
  for (const link of mesh.links.values()) {
    const peer = replicator.peers.get(link.origin);
    const lagMs = peer ? replicator.broadcast.lagMs(peer) : 0;
    const behindMs = peer ? replicator.behindMs(peer) : 0;

    const theirs = link.status?.expectedNodes;
    if (theirs && expectedNodes && theirs !== expectedNodes)
      yield `peers: expectedNodes is ${expectedNodes} here, and ${theirs} on ${link.name}. Give every node the same.`;
    if (lagMs > MAX_LAG_MS || peer?.slow) yield `lag: ${link.name} is ${lagMs} ms behind this node's writes.`;
    if (behindMs > MAX_LAG_MS) yield `lag: this node is ${behindMs} ms behind ${link.name}, and may serve old rows.`;
    if (offsetMs === 0 && Math.abs(link.skewMs) > MAX_SKEW_MS)
      yield `skew: the clock of ${link.name} is ${apart(link.skewMs)} this node's.`;
    if (
      link.name === name &&
      link.hello &&
      keepsName({ ...link.hello, established: true }, { ...mesh.hello(), established: true })
    ) {
      yield `name: an older node, at ${link.address}, is also named ${name}. Restart this one under another name.`;
    }
  }
}

function* tableProblems({ replica }: NodeState): Generator<Problem> {
  const types = new Map<string, string>();
  for (const { head, exists, overflowing } of replica.stores()) {
    if (overflowing)
      yield `tombstones: ${head.name} is at maxTombstones, so it forgets deletes early, and a node that is away may undo them.`;
    if (!exists) continue;
    if (types.has(head.name))
      yield `type: ${head.name} is held both as ${types.get(head.name)} and as ${head.type}. Rename one, or drop the name.`;
    types.set(head.name, head.type);
  }
}
