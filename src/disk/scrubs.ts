import type { Cancel, Runtime } from '../base/runtime.js';

const LEAST_DELAY_MS = 1000;
/** So that a config which keeps changing has the node spend about a tenth of its time on snapshots, at most. */
const DELAY_IN_SNAPSHOTS = 10;

/** Asks for compactions until the files no longer hold the values that were erased. */
export class Scrubs {
  readonly #runtime: Runtime;
  readonly #compact: () => void;
  /** Counts the erasures, and those that came before the last snapshot began. */
  #erased = 0;
  #scrubbed = 0;
  #delayMs = LEAST_DELAY_MS;
  #cancel: Cancel | undefined;

  /** `compact` may do nothing. It is called again. */
  constructor(runtime: Runtime, compact: () => void) {
    this.#runtime = runtime;
    this.#compact = compact;
  }

  get due(): boolean {
    return this.#scrubbed < this.#erased;
  }

  erased(): void {
    this.#erased++;
    this.#later();
  }

  /** A snapshot begins. Returns what to call once it has taken the place of the older files. */
  begin(): (tookMs: number) => void {
    const erased = this.#erased;
    return (tookMs) => {
      this.#scrubbed = erased;
      this.#delayMs = Math.max(LEAST_DELAY_MS, DELAY_IN_SNAPSHOTS * tookMs);
      this.stop();
      if (this.due) this.#later();
    };
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }

  #later(): void {
    this.#cancel ??= this.#runtime.after(this.#delayMs, () => {
      this.#cancel = undefined;
      this.#later();
      this.#compact();
    });
  }
}
