import { REMEMBER_MS } from '../cluster/roster.js';
import type { Group } from './group.js';
import { votersOf } from './raft/quorum.js';

/** The Raft group that decides atomic calls, locks, singletons and config, as one node sees it. */
export interface Consensus {
  /** Absent while there is none. */
  leader: string | undefined;
  voters: string[];
  learners: string[];
  /** How many more voters may fail before calls have to wait. */
  mayFail: number;
  /** The nodes that calls wait for. `tablemesh recover` goes on without them. */
  missing: string[];
}

/** Nothing until a group is founded or needed. */
export function consensusOf({ self, succession }: Group): Consensus | undefined {
  const { peers, wants } = self;
  const { raft } = self.state;
  if (!raft && !wants) return undefined;
  const configuration = raft?.log.configurations[0] ?? { roots: [], members: [] };
  const voters = votersOf(configuration);
  const leader = configuration.members.find(({ id }) => id === raft?.leader);
  const online = voters.filter((voter) => voter === leader || peers.isReachable(voter.run)).length;
  return {
    leader: leader?.name,
    voters: voters.map(({ name }) => name),
    learners: configuration.members.filter(({ isVoter }) => !isVoter).map(({ name }) => name),
    mayFail: Math.max(0, online - Math.floor(voters.length / 2) - 1),
    missing: succession.missing,
  };
}

/** An election or a recovery that takes its usual moment is none. */
export function problemOf(group: Group, heartbeatMs: number): string | undefined {
  const { succession } = group;
  const failure = group.self.state.file?.failure;
  if (failure) return `this node does not vote. ${failure.message}`;
  if (group.self.host.runtime.monotonic() - group.self.metAt < REMEMBER_MS && group.hasLeader)
    return 'two groups had each a leader, and have met. What they answered apart may disagree.';
  if (succession.leaderlessMs < heartbeatMs || succession.verdict?.kind === 'settle') return undefined;
  return group.noQuorum('atomic calls, locks, singletons and config changes wait').message;
}
