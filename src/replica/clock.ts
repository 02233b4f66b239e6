import { MAX_SKEW_MS } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import { MAX_STAMP, STAMPS_PER_MS } from '../codec/records.js';
import { StampHistory } from './stamp-history.js';

/** A wall clock past this is not believed, so that stamps stay within what peers accept. */
const LATEST_MS = Date.UTC(2100, 0);
/** Stamps for each millisecond after one that is ahead of the time. At half speed, the time catches up with them. */
export const PACE = STAMPS_PER_MS / 2;
const LATEST_PACED = MAX_STAMP - 365 * 86_400_000 * STAMPS_PER_MS;
/** A stamp this close to the last that set the pace is not worth reading a clock for. */
const PACE_STEP = 10 * STAMPS_PER_MS;

export function stampAt(timeMs: number): number {
  return Math.floor(Math.min(timeMs, LATEST_MS) * STAMPS_PER_MS);
}

/**
 * A hybrid logical clock: it follows the time, but is always past every stamp that it gave or observed. From a stamp
 * of the future it keeps running, so that of two writes made after that, the later still has the higher stamp.
 */
export class Clock {
  latest = 0;
  /** The highest stamp that came from a disk or a peer. */
  observed = 0;
  /** Kept until the node has compared its time with another's. */
  history: StampHistory | undefined;
  /** By the node's folder: when the time catches up with stamps that are ahead of it, or 0. */
  levelAt = 0;
  readonly #runtime: Runtime;
  #paceFrom = 0;
  #paceAt = 0;
  /** The last reading of the time, and the least stamp for it. */
  #now = Number.NaN;
  #least = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** Where the observed stamps have run on to. */
  get paced(): number {
    if (this.#paceFrom === 0) return 0;
    const ranMs = Math.max(0, this.#runtime.monotonic() - this.#paceAt);
    return Math.max(this.observed, Math.min(LATEST_PACED, this.#paceFrom + Math.floor(ranMs * PACE)));
  }

  /** What a peer's clock should move past. Stamps that may yet be corrected are left out. */
  get shared(): number {
    return Math.max(this.paced, this.history ? 0 : this.latest);
  }

  /** {@link levelAt} as it is by the observed stamps. */
  levelFrom(now: number): number {
    const lead = this.paced - stampAt(now);
    return lead > stampAt(MAX_SKEW_MS) ? Math.round(now + lead / (STAMPS_PER_MS - PACE)) : 0;
  }

  /** Where the stamps have run on to while the node was down, so that nodes which start one by one keep in step. */
  resumedAt(now: number): number {
    const left = this.levelAt - now;
    // If no stamp is ahead, the record may have been made by clocks that were behind.
    if (left <= 0 || this.observed <= stampAt(now + MAX_SKEW_MS)) return 0;
    return Math.min(LATEST_PACED, Math.floor(this.levelAt * STAMPS_PER_MS - left * PACE));
  }

  keepHistory(): void {
    this.history = new StampHistory();
  }

  next(): number {
    const now = this.#runtime.now();
    if (now !== this.#now) this.#tick(now);
    return this.step();
  }

  /** The same by the time as it was last read. */
  step(): number {
    this.latest = Math.max(this.latest + 1, this.#least);
    return this.latest;
  }

  observe(stamp: number, isOwn = false): void {
    // Until it has met another node, such a stamp is one of its own, which may yet be corrected.
    if (stamp <= this.observed || (isOwn && this.history && stamp <= this.latest)) return;
    if (stamp > this.#paceFrom + PACE_STEP) {
      this.#paceFrom = Math.max(stamp, this.paced);
      this.#paceAt = this.#runtime.monotonic();
    }
    this.observed = stamp;
    if (stamp > this.latest) this.latest = stamp;
  }

  /** Takes back this run's stamps past `stamp`. Only when nothing holds one of them any more. */
  rewind(stamp: number): void {
    this.latest = Math.max(stamp, this.observed);
    this.#now = Number.NaN;
  }

  #tick(now: number): void {
    this.#now = now;
    this.#least = Math.max(stampAt(now), this.paced, this.history ? this.resumedAt(now) : 0);
    this.history?.note(Math.max(this.latest + 1, this.#least), now, this.#runtime.monotonic());
  }
}
