import type { Configuration, Member, Profile } from '../codec/group-messages.js';
import { isMajority, votersOf } from './raft/quorum.js';

/** Silence alone never takes the voters below this, so one side of a split cannot shrink to a majority by itself. */
const FEWEST_BY_SILENCE = 3;

/** What the leader knows of a member now. */
export interface Condition {
  /** It answers, and its disk works. */
  readonly isWell: boolean;
  /** It is known to have ended, or has said that it is about to. */
  readonly isGoing: boolean;
  /** Every lease that it was given has run out. */
  readonly hasLapsed: boolean;
  /** It has caught up, and every other member knows of it. */
  readonly isEligible: boolean;
}

/** Compares what may change while a node runs, too. */
export function isSameProfile(one: Profile | undefined, other: Profile): boolean {
  return (['id', 'run', 'isKeeper', 'isCoordinated'] as const).every((field) => one?.[field] === other[field]);
}

/** The highest `expectedNodes` among them, or 0. */
export function expectedOf(nodes: readonly Pick<Profile, 'expectedNodes'>[]): number {
  return Math.max(0, ...nodes.map(({ expectedNodes }) => expectedNodes));
}

/**
 * Which of these nodes, the oldest first, should vote. Where any is a keeper those do, so that all others may stop at
 * once. Where any has a coordinator only those do, since a leader must be able to ask it.
 */
export function chooseVoters<Node extends Profile>(nodes: readonly Node[], expected: number): Node[] {
  const pool = nodes.some(({ isCoordinated }) => isCoordinated) ? nodes.filter((node) => node.isCoordinated) : nodes;
  const chosen = pool.filter(({ isKeeper }) => isKeeper);
  if (chosen.length === 0) return [...pool];
  for (const node of pool)
    if (!node.isKeeper && (chosen.length % 2 === 0 || chosen.length < expected)) chosen.push(node);
  return chosen;
}

/** Whether a voter that stops keeps its vote, so that calls need it back rather than go on without its folder. */
export function keepsVote(configuration: Configuration, voter: Profile, staying: (other: Member) => boolean): boolean {
  const voters = votersOf(configuration);
  if (!voter.isKeeper) return voters.length === 1;
  const hasHeir = voters.some((other) => other.id !== voter.id && other.isKeeper && staying(other));
  return !hasHeir || voters.length <= expectedOf(configuration.members);
}

/** The member whose vote is given or taken next, if any. The voters that are well stay a majority. */
export function nextChange(
  configuration: Configuration,
  conditionOf: (member: Member) => Condition,
): Member | undefined {
  const { members } = configuration;
  const voters = votersOf(configuration);
  const expected = expectedOf(members);
  const stays = (member: Member): boolean => conditionOf(member).isWell && !conditionOf(member).isGoing;
  const able = members.filter((member) => stays(member) && (member.isVoter || conditionOf(member).isEligible));
  const lastKeepers = able.some(({ isKeeper }) => isKeeper)
    ? []
    : voters.filter((voter) => voter.isKeeper && !conditionOf(voter).hasLapsed);
  const wanted = chooseVoters([...lastKeepers.slice(0, 1), ...able], expected);
  const mayGo = (voter: Member): boolean => {
    const { isGoing, hasLapsed } = conditionOf(voter);
    if (stays(voter))
      return voters.length > Math.max(1, voter.isCoordinated === wanted[0]?.isCoordinated ? expected : 0);
    if (isGoing && !keepsVote(configuration, voter, stays)) return true;
    return voters.length > Math.max(FEWEST_BY_SILENCE, expected) && (hasLapsed || !lastKeepers.includes(voter));
  };
  const isSafe = (changed: Member): boolean =>
    isMajority(withVote(configuration, changed), (voter) => conditionOf(voter).isWell);
  const unwanted = voters.filter((voter) => !wanted.includes(voter) && mayGo(voter));
  const changes = [
    ...wanted.filter(({ isVoter }) => !isVoter),
    ...unwanted.filter((voter) => !stays(voter)),
    ...unwanted.filter(stays).reverse(),
  ].filter(isSafe);
  // All nodes may stop between two changes, and then only the keepers come back.
  const outlastsStop = (changed: Member): boolean =>
    isMajority(withVote(configuration, changed), ({ isKeeper }) => isKeeper);
  return changes.find(outlastsStop) ?? changes[0];
}

/** The configuration in which that member votes if it did not, and the other way round. */
export function withVote({ roots, members }: Configuration, changed: Member): Configuration {
  return { roots, members: members.map((one) => (one === changed ? { ...one, isVoter: !one.isVoter } : one)) };
}
