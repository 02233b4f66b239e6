import type { Runtime } from '../base/runtime.js';

const STAMPS_PER_MS = 2048;
/** A wall clock past this is not believed, so that stamps stay within what peers accept. */
const LATEST_MS = Date.UTC(2100, 0);

/** A hybrid logical clock: it follows the wall clock, but is always past every stamp that it gave or observed. */
export class Clock {
  latest = 0;
  readonly #runtime: Runtime;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  next(): number {
    this.latest = Math.max(this.latest + 1, Math.min(this.#runtime.now(), LATEST_MS) * STAMPS_PER_MS);
    return this.latest;
  }

  observe(stamp: number): void {
    if (stamp > this.latest) this.latest = stamp;
  }
}
