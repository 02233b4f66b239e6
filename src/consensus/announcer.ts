import type { Link } from '../cluster/link.js';
import { GROUP_MESSAGES, type Status, type Survivor } from '../codec/group-messages.js';
import type { Leaderless } from './recovery.js';
import type { Self } from './self.js';
import type { Standing } from './standing.js';

/** A running cluster has dialled a node that is back at its address within this many heartbeats. */
const SETTLE_BEATS = 3;

/** Says where this node stands, and tells each peer when that changes. */
export class Announcer {
  readonly #self: Self;
  readonly #standing: Standing;
  readonly #more: () => Pick<Status, 'standsAside' | 'ballot' | 'withdrawn'>;
  readonly #startedAt: number;
  /** What each peer was last told, and for one outside the group the index of the members that it was offered. */
  readonly #told = new WeakMap<Link, { readonly brief: Buffer; readonly offered: number }>();

  constructor(self: Self, standing: Standing, more: () => Pick<Status, 'standsAside' | 'ballot' | 'withdrawn'>) {
    this.#self = self;
    this.#standing = standing;
    this.#more = more;
    this.#startedAt = self.host.runtime.monotonic();
  }

  get status(): Status {
    const { host, state, peers, profile, wants, isLeaving } = this.#self;
    const leader = state.raft?.leader ? this.#self.leader : 0;
    const { standsAside, ballot, withdrawn } = this.#more();
    return {
      self: profile,
      isReady: host.isReady(),
      mayPromise: this.#mayPromise,
      wants,
      isLeaving,
      group: state.group,
      leader,
      reachesLeader: peers.linkTo(leader) !== undefined,
      standsAside,
      ballot,
      withdrawn,
      snapshot: undefined,
      survivor: state.raft?.leader ? undefined : this.#survivor(),
    };
  }

  /** Only while this node could promise. */
  get leaderless(): Leaderless | undefined {
    return this.#mayPromise ? (this.status as Leaderless) : undefined;
  }

  /** A peer outside the group also gets a snapshot to enter it with. Any will do, so it gets another only for its members. */
  announce(): void {
    const { peers, state } = this.#self;
    const links = peers.links.filter(({ isOld }) => !isOld);
    if (links.length === 0) return;
    const { status } = this;
    // A founder that could not store its group would withdraw the ballot after a restart, so nobody may enter it yet.
    const log = state.mayVote || state.raft?.log.lastIndex !== 1 ? state.raft?.log : undefined;
    const brief = GROUP_MESSAGES.encode({ kind: 'status', ...status });
    for (const link of links) {
      const isOutsider = log !== undefined && peers.statuses.get(link)?.group?.id !== state.origin;
      const offered = isOutsider ? Math.min(log.configurationIndex, state.applied) : 0;
      const told = this.#told.get(link);
      if (told?.offered === offered && told.brief.equals(brief)) continue;
      this.#told.set(link, { brief, offered });
      const snapshot = isOutsider ? log.snapshotAt(Math.max(state.applied, log.snapshot.index)) : undefined;
      peers.sendOn(link, snapshot ? { kind: 'status', ...status, snapshot } : brief);
    }
  }

  /** One that is still joining may, unless it could yet meet a copy of its folder. */
  get #mayPromise(): boolean {
    const { host, state, isRestamping } = this.#self;
    return !state.raft?.leader && (host.isReady() || !state.isRestored) && state.mayVote && !isRestamping;
  }

  #survivor(): Survivor {
    const { host, state, peers } = this.#self;
    const { raft, holdsSnapshot, promises, retired } = state;
    return {
      configurations: raft?.log.configurations ?? [],
      lastTerm: raft?.log.last.term ?? 0,
      lastIndex: raft?.log.lastIndex ?? 0,
      holdsSnapshot,
      isInSync: this.#standing.isInSync,
      isNewcomer: this.#standing.isNewcomer,
      isSettled: host.runtime.monotonic() - this.#startedAt >= SETTLE_BEATS * host.settings.heartbeatMs,
      returns: host.returns,
      promises,
      retired,
      ended: peers.ended,
      absent: raft ? [] : peers.absent,
    };
  }
}
