import type { TablemeshError } from '../base/error.js';
import type { GroupMessage } from '../codec/group-messages.js';
import type { GroupHost } from './host.js';
import { Lease } from './lease.js';
import type { Peers } from './peers.js';
import { isIndispensable } from './recovery.js';
import type { GroupState } from './state.js';

export interface StandingEvents {
  /** A lease began or ended. */
  changed(): void;
  /** Why a lease was not renewed. */
  lapse(): TablemeshError;
  isUncontested(): boolean;
}

/**
 * What this node's leases from the leader allow: to hold locks, and to know that nobody has been added to the group
 * behind its back, which is to be in sync.
 */
export class Standing {
  lease: Lease | undefined;
  /** This run has been in sync, so every member knows of it. */
  hasSynced = false;
  readonly #host: GroupHost;
  readonly #state: GroupState;
  readonly #peers: Peers;
  readonly #events: StandingEvents;
  #syncEndsAt = -Infinity;
  /** It was found to be indispensable while it was in sync. */
  #staysInSync = false;

  constructor(host: GroupHost, state: GroupState, peers: Peers, events: StandingEvents) {
    this.#host = host;
    this.#state = state;
    this.#peers = peers;
    this.#events = events;
  }

  get isInSync(): boolean {
    return this.review();
  }

  get isNewcomer(): boolean {
    return !this.hasSynced && !this.#state.isRestored;
  }

  /** Whenever a run may have ended, or the members have changed. Gives {@link isInSync}. */
  review(): boolean {
    const { id, raft, promises } = this.#state;
    const configurations = [...(raft?.log.configurations ?? []), ...promises.map(({ configuration }) => configuration)];
    const isLeased = this.#host.runtime.monotonic() < this.#syncEndsAt;
    this.#staysInSync =
      (this.#staysInSync || isLeased) && isIndispensable(id, configurations, (run) => this.#peers.hasEnded(run));
    return this.#staysInSync || isLeased;
  }

  /** The lease counts from before the renewal was sent, and before the leader last knew that it led. */
  granted({ sentAt, ageMs, isInSync, mayHold }: GroupMessage<'lease'>): void {
    const { runtime, settings } = this.#host;
    const endsAt = Math.min(sentAt - ageMs, runtime.monotonic()) + settings.downAfterMs;
    if (isInSync) {
      this.hasSynced = true;
      this.#syncEndsAt = Math.max(this.#syncEndsAt, endsAt);
    }
    if (!mayHold) return;
    if (this.lease?.held) {
      this.lease.extend(endsAt);
    } else if (endsAt > runtime.monotonic()) {
      const { lapse, changed, isUncontested } = this.#events;
      this.lease = Object.assign(new Lease(runtime, endsAt, lapse, changed), { isUncontested });
      changed();
    }
  }

  /** Before it promises. The new group adds nobody until a lease after this, unless this node has heard of it. */
  promising(): void {
    const { runtime, settings } = this.#host;
    const isFirst = !this.#state.raft && this.#state.promises.length === 0;
    this.review();
    if (this.#staysInSync || isFirst) this.#syncEndsAt = runtime.monotonic() + settings.downAfterMs;
  }

  /** A group that this node helped to found holds its locks. Any other may have given them away. */
  entered(asFounder: boolean): void {
    this.hasSynced = asFounder;
    this.#staysInSync = false;
    if (asFounder) return;
    this.#syncEndsAt = -Infinity;
    this.lease?.end(this.#events.lapse());
  }
}
