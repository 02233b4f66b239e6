import { stampAt } from '../replica/clock.js';
import type { Replica } from '../replica/replica.js';
import type { Horizon } from '../replica/tombstones.js';
import type { Probe } from './probe.js';
import type { Replicator } from './replicator.js';

/** How long rows that are due wait for the peers' answers, or else this many round trips. Then they leave tombstones. */
const PATIENCE_MS = 250;
const ROUND_TRIPS = 3;

/** Moves by a probe of every peer, and only when a sweep needs it to. */
export class ProbedHorizon implements Horizon {
  readonly #replica: Replica;
  readonly #replicator: Replicator;
  readonly #isInTouch: () => boolean;
  #reached = 0;
  #asked: { readonly probe: Probe; readonly stamp: number; readonly at: number } | undefined;

  /** `isInTouch`: every member that may hold a write is a peer. */
  constructor(replica: Replica, replicator: Replicator, isInTouch: () => boolean) {
    this.#replica = replica;
    this.#replicator = replicator;
    this.#isInTouch = isInTouch;
  }

  get stamp(): number {
    const { runtime, settings } = this.#replica;
    if (this.#replicator.peers.size === 0 && this.#isInTouch()) return Infinity;
    if (this.#asked?.probe.isOver) {
      if (this.#isInTouch()) this.#reached = this.#asked.stamp;
      this.#asked = undefined;
    }
    return Math.max(this.#reached, stampAt(runtime.now() - settings.absenceMs));
  }

  advance(): boolean {
    const { runtime, clock } = this.#replica;
    if (!this.#isInTouch()) return false;
    const now = runtime.monotonic();
    this.#asked ??= { probe: this.#replicator.probe(), stamp: clock.latest, at: now };
    const roundTrips = Array.from(this.#replicator.peers.values(), ({ link }) => ROUND_TRIPS * link.roundTripMs);
    return now - this.#asked.at < Math.max(PATIENCE_MS, ...roundTrips);
  }
}
