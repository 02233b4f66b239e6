import type { TablemeshError } from '../base/error.js';
import type { Cancel, Runtime } from '../base/runtime.js';

const RECHECK_MS = 10;

/** A right that lasts until a time on the monotonic clock, unless it is extended before. Once over, it stays over. */
export class Lease {
  /** Why it is over. */
  reason: TablemeshError | undefined;
  readonly #runtime: Runtime;
  readonly #lapse: () => TablemeshError;
  readonly #listeners = new Set<() => void>();
  /** Asked when the time is up: whether nobody else can have taken over all the same. */
  isUncontested: (() => boolean) | undefined;
  #endsAt = 0;
  #cancel: Cancel | undefined;

  constructor(runtime: Runtime, endsAt: number, lapse: () => TablemeshError, ended: () => void) {
    this.#runtime = runtime;
    this.#lapse = lapse;
    this.#listeners.add(ended);
    this.#endsAt = endsAt;
    this.#arm();
  }

  /** Reads the clock, so it is right even in a process that has just woken and has not yet run its timers. */
  get held(): boolean {
    if (!this.reason && this.#runtime.monotonic() >= this.#endsAt && !this.isUncontested?.()) this.end(this.#lapse());
    return !this.reason;
  }

  extend(endsAt: number): void {
    if (this.held) this.#endsAt = Math.max(this.#endsAt, endsAt);
  }

  end(reason: TablemeshError): void {
    if (this.reason) return;
    this.reason = reason;
    this.#cancel?.();
    for (const ended of this.#listeners) ended();
  }

  onEnd(ended: () => void): Cancel {
    this.#listeners.add(ended);
    return () => this.#listeners.delete(ended);
  }

  #arm(): void {
    if (this.#endsAt === Infinity) return;
    const leftMs = Math.max(RECHECK_MS, this.#endsAt - this.#runtime.monotonic());
    this.#cancel = this.#runtime.after(leftMs, () => this.held && this.#arm());
  }
}
