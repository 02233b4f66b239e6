import type { Configuration, Member } from '../../codec/group-messages.js';

export function votersOf({ members }: Configuration): Member[] {
  return members.filter(({ isVoter }) => isVoter);
}

export function isMajority(configuration: Configuration, counts: (voter: Member) => boolean): boolean {
  let lead = 0;
  for (const member of configuration.members) if (member.isVoter) lead += counts(member) ? 1 : -1;
  return lead > 0;
}

export function isQuorum(configurations: readonly Configuration[], counts: (voter: Member) => boolean): boolean {
  return configurations.every((configuration) => isMajority(configuration, counts));
}

/** The highest number that a quorum has reached. */
export function quorumOf(configurations: readonly Configuration[], reachedBy: (id: number) => number): number {
  let least = Infinity;
  for (const configuration of configurations) {
    const reached = votersOf(configuration).map(({ id }) => reachedBy(id));
    least = Math.min(least, reached.sort((one, other) => other - one)[reached.length >> 1] ?? 0);
  }
  return least;
}
