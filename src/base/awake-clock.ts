import type { Cancel, Runtime } from './runtime.js';

/** So a timer lasts for at least twenty turns of the event loop, however long those take. */
const TICKS_PER_TIMER = 40;

/**
 * Notices that this process has stalled, and counts the time in which it ran. Its owner ticks it every `tickMs`, and
 * twice that with no tick is a stall. So a pause of this process is never taken for the silence of another.
 */
export class AwakeClock {
  readonly #runtime: Runtime;
  readonly #stallMs: number;
  readonly #stalled: ((stalledMs: number) => void) | undefined;
  #tickedAt: number;
  #awakeMs = 0;

  constructor(runtime: Runtime, tickMs: number, stalled?: (stalledMs: number) => void) {
    this.#runtime = runtime;
    this.#stallMs = 2 * tickMs;
    this.#stalled = stalled;
    this.#tickedAt = runtime.monotonic();
  }

  /** Milliseconds in which a stall counts as two ticks. It notices one that ended in this very turn. */
  now(): number {
    const passedMs = this.#runtime.monotonic() - this.#tickedAt;
    return passedMs < this.#stallMs ? this.#awakeMs + passedMs : this.tick();
  }

  /** Returns {@link now}. */
  tick(): number {
    const passedMs = this.#runtime.monotonic() - this.#tickedAt;
    this.#tickedAt += passedMs;
    this.#awakeMs += Math.min(passedMs, this.#stallMs);
    if (passedMs >= this.#stallMs) this.#stalled?.(passedMs);
    return this.#awakeMs;
  }
}

/** A timer that a stall does not run down. */
export function afterAwake(runtime: Runtime, delayMs: number, run: () => void): Cancel {
  const tickMs = delayMs / TICKS_PER_TIMER;
  const clock = new AwakeClock(runtime, tickMs);
  const tick = (): void => {
    const leftMs = delayMs - clock.tick();
    if (leftMs < 1) run();
    else cancel = runtime.after(Math.min(tickMs, leftMs), tick);
  };
  let cancel = runtime.after(tickMs, tick);
  return () => cancel();
}
