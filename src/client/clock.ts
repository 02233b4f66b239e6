import { MAX_SKEW_MS } from '../base/limits.js';
import { realRuntime } from '../base/real-runtime.js';
import type { Runtime } from '../base/runtime.js';

/** A change of a clock, or of the offset, that counts. */
const STEP_MS = 1000;

/** The cluster's time, as a client knows it from its member's messages. */
export class ClusterClock {
  readonly runtime: Runtime = {
    ...realRuntime,
    now: () => Date.now() - this.#offsetMs,
    offsetMs: () => this.#offsetMs,
  };
  /** How far this process's clock is ahead. Delay only raises a sample, so the lowest is the best. */
  #lowest = Infinity;
  /** This process's clock less its monotonic one, at the first of those samples. */
  #wallAhead = 0;
  #offsetMs = 0;

  /** The clock was set, or the machine has slept. Only the member's next message tells which. */
  get hasJumped(): boolean {
    return Math.abs(Date.now() - performance.now() - this.#wallAhead) > STEP_MS;
  }

  /** The next sample is of another member. */
  reset(): void {
    this.#lowest = Infinity;
    this.#wallAhead = Date.now() - performance.now();
  }

  /** As on a node, a clock that is nearly right counts as right. The offset moves by steps, so that a date reads the same twice. */
  heard(now: number): void {
    if (this.hasJumped) this.reset();
    this.#lowest = Math.min(this.#lowest, Math.round(Date.now() - now));
    if (Math.abs(this.#lowest) <= MAX_SKEW_MS) this.#offsetMs = 0;
    else if (Math.abs(this.#lowest - this.#offsetMs) > STEP_MS) this.#offsetMs = this.#lowest;
  }
}
