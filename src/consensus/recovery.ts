import { majorityOf } from '../base/majority.js';
import type { Ballot, Configuration, GroupId, Member, Run, Status, Survivor } from '../codec/group-messages.js';
import { expectedOf } from './membership.js';
import { isMajority, isQuorum } from './raft/quorum.js';

// When nodes that have no leader may found a group. `docs/how-it-works/consensus.md` has these rules as a table.

export type Leaderless = Status & { readonly survivor: Survivor };

export interface Situation {
  /** The linked nodes that have no leader and would take part, the founder first. */
  readonly nodes: readonly Leaderless[];
  hasEnded(run: Run): boolean;
  /** Every node that runs is on this host, and linked. */
  readonly seesAll: boolean;
  /** Of the addresses that the founder was given: how many it has reached, and the others. */
  readonly peers: { readonly reached: number; readonly unreached: readonly string[]; readonly hasLowest: boolean };
}

export type Verdict =
  | { readonly kind: 'found' | 'elect' | 'settle' }
  /** `old` are nodes of 0.2.0, `absent` those that may know of a group, and `voters` those that may hold one up. */
  | { readonly kind: 'old' | 'absent' | 'voters'; readonly missing: readonly string[] };

const MAX_ROOTS = 16;

/** Positive if the first group is the one that stays. Every node comes to the same. */
export function compareGroups(one: GroupId | undefined, other: GroupId | undefined): number {
  return (one?.generation ?? 0) - (other?.generation ?? 0) || (one?.id ?? 0) - (other?.id ?? 0);
}

export function areRelated(one: GroupId, other: GroupId): boolean {
  return one.roots.some((root) => other.roots.includes(root));
}

/** Keeps the first, and the latest. */
export function mergeRoots(...lists: (readonly number[])[]): number[] {
  return [...new Set(lists.flat())].filter((_, at, all) => at === 0 || all.length - at < MAX_ROOTS);
}

/** The latest group that the node is in, or has promised to be in. */
export function latestOf(group: GroupId | undefined, promises: readonly Ballot[]): GroupId | undefined {
  return promises.reduce((latest, one) => (compareGroups(one.group, latest) > 0 ? one.group : latest), group);
}

/** Positive if the first has the more complete log. */
export function compareLogs(one: Leaderless, other: Leaderless): number {
  const [mine, theirs] = [one.survivor, other.survivor];
  return compareGroups(one.group, other.group) || mine.lastTerm - theirs.lastTerm || mine.lastIndex - theirs.lastIndex;
}

/** The group that these nodes would found. */
export function successorOf(nodes: readonly Leaderless[], id: number): GroupId {
  const known = nodes.flatMap(({ group, survivor }) => latestOf(group, survivor.promises) ?? []);
  const generation = 1 + Math.max(0, ...known.map((group) => group.generation));
  return { id, generation, roots: mergeRoots(...known.map(({ roots }) => roots), known.length > 0 ? [] : [id]) };
}

/**
 * Whether nothing can be committed without member `id`: the others are no majority, or have all ended for good. That
 * some have ended is not enough, since the rest may have taken their votes away first. A member for which this holds
 * while it is in sync stays in sync.
 */
export function isIndispensable(
  id: number,
  configurations: readonly Configuration[],
  hasEnded: (run: Run) => boolean,
): boolean {
  const isGone = (member: Member): boolean => member.id === id || (!member.hasFolder && hasEnded(member));
  return (
    configurations.every((configuration) => !isMajority(configuration, (voter) => voter.id !== id)) ||
    configurations.every(({ members }) => members.every(isGone))
  );
}

export function judge(situation: Situation): Verdict {
  const best = situation.nodes.reduce((one, other) => (compareLogs(other, one) > 0 ? other : one));
  const promised = situation.nodes
    .flatMap(({ survivor }) => survivor.promises)
    .filter(({ group }) => compareGroups(group, best.group) > 0);
  return best.group || promised.length > 0 ? judgeRecovery(situation, best, promised) : judgeFounding(situation);
}

/** Nobody here knows of a group. */
function judgeFounding({ nodes, hasEnded, peers }: Situation): Verdict {
  const here = new Set(nodes.map(({ self }) => self.run));
  const absent = nodes.flatMap(({ survivor }) => survivor.absent).filter((one) => !here.has(one.run) && !hasEnded(one));
  const namesOf = (runs: readonly Run[]): string[] => [...new Set(runs.map(({ name }) => name))];
  const old = namesOf(absent.filter(({ isOld }) => isOld));
  if (old.length > 0) return { kind: 'old', missing: old };
  const missing = namesOf(absent);
  const expectedNodes = expectedOf(nodes.map(({ self }) => self));
  if (missing.length >= nodes.length || nodes.length < majorityOf({ expectedNodes }))
    return { kind: 'absent', missing };
  const lead = peers.reached - peers.unreached.length;
  // In a surge, a majority of `expectedNodes` may be on both sides.
  const isOutnumbered =
    expectedNodes > 0 ? peers.unreached.length >= nodes.length : lead < 0 || (lead === 0 && !peers.hasLowest);
  if (isOutnumbered) return { kind: 'absent', missing: peers.unreached };
  const mayBeDialled =
    nodes.some(({ survivor }) => survivor.returns) && !nodes.some(({ survivor }) => survivor.isSettled);
  // A node that is still joining may be about to reach the rest.
  const mayReach = peers.unreached.length > 0 && nodes.some(({ isReady }) => !isReady);
  return { kind: mayBeDialled || mayReach ? 'settle' : 'found' };
}

/** A ballot that was promised may have become a group, so it counts as one more configuration. */
function judgeRecovery(situation: Situation, best: Leaderless, promised: readonly Ballot[]): Verdict {
  const { nodes, hasEnded, seesAll } = situation;
  const configurations = [...best.survivor.configurations, ...promised.map(({ configuration }) => configuration)];
  const isAmong = (some: readonly Leaderless[]) => (member: Member) => some.some(({ self }) => self.id === member.id);
  const inRaft = nodes.filter(
    ({ group, survivor }) => group?.id === best.group?.id && survivor.holdsSnapshot && survivor.promises.length === 0,
  );
  if (promised.length === 0 && isQuorum(configurations, isAmong(inRaft))) return { kind: 'elect' };

  // The vote of a folder that one of these has absorbed is theirs to give.
  const retired = new Set(nodes.flatMap(({ survivor }) => survivor.retired));
  const isHere = (member: Member): boolean => retired.has(member.id) || isAmong(nodes)(member);
  if (isQuorum(configurations, isHere)) return { kind: 'found' };

  const missing = configurations.flatMap(({ members }) => members).filter((member) => !isHere(member));
  const isInSync = nodes.some(
    ({ group, survivor }) => survivor.isInSync && compareGroups(latestOf(group, survivor.promises), best.group) >= 0,
  );
  const blocks = (counts: (voter: Member) => boolean): boolean =>
    !configurations.some((configuration) => isMajority(configuration, (voter) => !counts(voter)));
  // The missing could neither commit without such runs, nor take them for ended.
  const isWitnessed = blocks((voter) => nodes.some(({ self }) => self.id === voter.id && self.run === voter.run));
  // A folder may hold what its node went on to do, and bring that back. Without one, all of it has ended.
  const isSure = missing.some(({ hasFolder }) => hasFolder)
    ? isInSync && blocks(isHere)
    : isInSync || seesAll || nodes.every(({ survivor }) => survivor.isNewcomer);
  if ((isWitnessed || isSure) && missing.every(hasEnded)) return { kind: 'found' };
  const blocking = missing.filter((member) => member.isVoter || !hasEnded(member));
  return { kind: 'voters', missing: [...new Set(blocking.map(({ name }) => name))] };
}
