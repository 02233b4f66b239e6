import { AwakeClock } from '../base/awake-clock.js';
import type { TablemeshError } from '../base/error.js';
import type { GroupMessage } from '../codec/group-messages.js';
import { beatOf } from './host.js';
import { Lease } from './lease.js';
import { isSameProfile } from './membership.js';
import { isIndispensable } from './recovery.js';
import type { Self } from './self.js';

type Renewal = GroupMessage<'renew'>;

export interface StandingEvents {
  /** A lease began or ended. */
  changed(): void;
  /** Why a lease was not renewed. */
  lapse(): TablemeshError;
}

/** Whether two renewals of one run say the same of it. */
export function saysSame(one: Renewal | undefined, other: Renewal): boolean {
  return (
    (['isReady', 'isLeaving', 'mayVote', 'isFit', 'syncedSince'] as const).every(
      (field) => one?.[field] === other[field],
    ) && isSameProfile(one?.self, other.self)
  );
}

/**
 * Renews this node's lease from the leader, and knows what that allows: to hold locks, and to be sure that nobody has
 * been added to the group behind its back, which is to be in sync.
 */
export class Standing {
  lease: Lease | undefined;
  /** A leader has found that this node holds every answer so far, and waits for it with later ones. */
  isCaughtUp = false;
  readonly #self: Self;
  readonly #events: StandingEvents;
  /** The `since` of this member when it was last in sync, so that every other knew of it. 0 if it never was. */
  #syncedSince = 0;
  #syncEndsAt = -Infinity;
  /** It was found to be indispensable while it was in sync. */
  #staysInSync = false;
  #hasKeptWatch = false;
  /** The root of a group that this node has left, for its leader to adopt. */
  #roots: readonly number[] = [];
  #last: { readonly renewal: Renewal; readonly leader: number; readonly isDirect: boolean } | undefined;
  #unansweredSince = Infinity;
  readonly #clock: AwakeClock;

  constructor(self: Self, events: StandingEvents) {
    this.#self = self;
    this.#events = events;
    this.#clock = new AwakeClock(self.host.runtime, beatOf(self.host.settings), () => {
      this.#hasKeptWatch = false;
    });
  }

  get isInSync(): boolean {
    this.review();
    return this.#staysInSync || this.#self.host.runtime.monotonic() < this.#syncEndsAt;
  }

  /** It was in sync, and has not stood still since. */
  get hasKeptWatch(): boolean {
    this.#clock.tick();
    return this.#hasKeptWatch;
  }

  get isNewcomer(): boolean {
    return this.#syncedSince === 0 && !this.#self.state.isRestored;
  }

  /** Whenever a run may have ended, or the members have changed. */
  review(): void {
    const { host, state, peers } = this.#self;
    const { id, raft, promises } = state;
    this.#clock.tick();
    const configurations = [...(raft?.log.configurations ?? []), ...promises.map(({ configuration }) => configuration)];
    const wasInSync = this.#staysInSync || host.runtime.monotonic() < this.#syncEndsAt;
    this.#staysInSync = wasInSync && isIndispensable(id, configurations, (run) => peers.hasEnded(run));
  }

  /** Unless the last renewal was sent within that many heartbeats. */
  renewAfter(beats: number): void {
    const { runtime, settings } = this.#self.host;
    if (runtime.monotonic() - (this.#last?.renewal.sentAt ?? -Infinity) >= beats * beatOf(settings)) this.#renew(true);
  }

  renewIfChanged(): void {
    this.#renew(false);
  }

  /** The lease counts from before the renewal was sent, and before the leader last knew that it led. */
  granted({ sentAt, ageMs, isCaughtUp, syncedSince, mayHold }: GroupMessage<'lease'>): void {
    const { runtime, settings, mesh } = this.#self.host;
    const endsAt = mesh ? Math.min(sentAt - ageMs, runtime.monotonic()) + settings.downAfterMs : Infinity;
    this.#unansweredSince = Infinity;
    if (isCaughtUp && !this.isCaughtUp) runtime.defer(() => this.#self.host.caughtUp());
    this.isCaughtUp ||= isCaughtUp;
    if (syncedSince > 0) {
      this.#syncEndsAt = Math.max(this.#syncEndsAt, endsAt);
      this.review();
      this.#hasKeptWatch = endsAt > runtime.monotonic();
    }
    if (syncedSince > this.#syncedSince) {
      this.#syncedSince = syncedSince;
      this.#renew(true);
    }
    if (mayHold && this.lease?.held) {
      this.lease.extend(endsAt);
    } else if (mayHold && endsAt > runtime.monotonic()) {
      this.lease = new Lease(runtime, endsAt, this.#events.lapse, this.#events.changed);
      this.lease.isUncontested = () => this.#isUncontested();
      this.#events.changed();
    }
  }

  /** Before it promises. The new group adds nobody until a lease after this, unless this node has heard of it. */
  promising(): void {
    const { host, state } = this.#self;
    const isFirst = !state.raft && state.promises.length === 0;
    this.review();
    if (this.#staysInSync || isFirst) this.#syncEndsAt = host.runtime.monotonic() + host.settings.downAfterMs;
  }

  /** A group that this node helped to found holds its locks. Any other may have given them away. */
  entered(asFounder: boolean, roots: readonly number[]): void {
    this.#syncedSince = asFounder ? 1 : 0;
    this.#staysInSync = this.#hasKeptWatch = false;
    this.#roots = roots;
    this.#last = undefined;
    if (asFounder) return;
    this.#syncEndsAt = -Infinity;
    this.lease?.end(this.#events.lapse());
  }

  /** It leads, and nobody can be elected without it. So a process that is alone keeps its locks through a stall. */
  #isUncontested(): boolean {
    const { host, raft, authority } = this.#self;
    if (raft?.role !== 'leader' || host.expectedNodes > 1) return false;
    if (host.recoversAlone || authority) return raft.log.configuration.members.length === 1;
    return isIndispensable(raft.id, raft.log.configurations, () => false);
  }

  /** Through a neighbour too, if the leader does not answer on its own link. The leader then answers that way. */
  #renew(isDue: boolean): void {
    const { host, state, peers, raft, authority, isLeaving } = this.#self;
    const leader = raft ? this.#self.leader || peers.leaderOf(state.origin) : 0;
    if (leader === 0) return;
    const sentAt = host.runtime.monotonic();
    const renewal: Renewal = {
      kind: 'renew',
      self: this.#self.profile,
      sentAt,
      isReady: host.isReady(),
      isLeaving,
      mayVote: state.mayVote,
      isFit: authority?.isFit ?? true,
      syncedSince: this.#syncedSince,
      roots: this.#roots,
    };
    const link = peers.linkTo(leader);
    const isDirect = link !== undefined || leader === host.run;
    const last = this.#last;
    if (!isDue && last?.leader === leader && last.isDirect === isDirect && saysSame(last.renewal, renewal)) return;
    if (isDirect) peers.sendBy(link, leader, renewal);
    const isIgnored = leader !== host.run && sentAt - this.#unansweredSince > beatOf(host.settings);
    const neighbour = !isDirect || isIgnored ? peers.neighbourOf(leader) : undefined;
    if (neighbour) peers.sendBy(neighbour, leader, renewal);
    this.#last = { renewal, leader, isDirect };
    this.#unansweredSince = Math.min(this.#unansweredSince, sentAt);
  }
}
