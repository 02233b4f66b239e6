import { AwakeClock } from '../base/awake-clock.js';
import type { Cancel, Runtime } from '../base/runtime.js';

const SAMPLES = 3;
/** Pings that wait for their answer. A peer that owes more is not asked again, unless its name is at stake. */
const MAX_OWED = 8;
const TICK_MS = 50;
/** A round trip that is this much over twice the usual is measured again before it counts. */
const JITTER_MS = 20;
/** A peer that is being waited for has stalled once it is silent for this long, and for three round trips. */
const STALL_MS = 400;

/** Times the answers to one link's pings: how long a round trip takes, and whether the other end has stalled. */
export class Heartbeat {
  /** It was waited for in vain, and has not been heard from since. */
  stalled = false;
  /** By the monotonic clock: the other end is known to have heard from this one since then. */
  confirmedAt: number;
  readonly #runtime: Runtime;
  readonly #ping: () => void;
  readonly #owed: { readonly at: number; readonly answered: (() => void) | undefined }[] = [];
  readonly #watchers = new Set<() => void>();
  #samples: number[] = [];
  /** A round trip that a stall of either end may explain, and when that ended. */
  #suspect: { readonly tookMs: number; readonly at: number } | undefined;
  /** Counts the other's silence, while that is watched. Absent once it has been heard from. */
  #silence: AwakeClock | undefined;
  #ticking = false;

  /** `ping` sends one that asks for an answer. */
  constructor(runtime: Runtime, ping: () => void) {
    this.#runtime = runtime;
    this.#ping = ping;
    this.confirmedAt = runtime.monotonic();
  }

  /** The longest of the last few. */
  get roundTripMs(): number {
    return Math.max(0, ...this.#samples);
  }

  /** How long the oldest ping has waited for its answer. */
  get waitingMs(): number {
    return this.#owed.length > 0 ? this.#runtime.monotonic() - this.#owed[0].at : 0;
  }

  /** Returns whether it sent a ping. Answers come in the order of their pings. */
  ask(answered?: () => void): boolean {
    if (!answered && this.#owed.length >= MAX_OWED) return false;
    this.#owed.push({ at: this.#runtime.monotonic(), answered });
    this.#ping();
    return true;
  }

  answered(): void {
    const owed = this.#owed.shift();
    if (!owed) return;
    this.confirmedAt = owed.at;
    this.#measure(owed.at);
    owed.answered?.();
  }

  heard(): void {
    this.stalled = false;
    this.#silence = undefined;
  }

  /** Calls `stalled` if the other end stops answering before this is cancelled. */
  watch(stalled: () => void): Cancel {
    this.#watchers.add(stalled);
    if (!this.#ticking) this.#schedule();
    return () => this.#watchers.delete(stalled);
  }

  #measure(askedAt: number): void {
    const at = this.#runtime.monotonic();
    const tookMs = at - askedAt;
    const suspect = this.#suspect;
    if (suspect && askedAt < suspect.at) return;
    this.#suspect = undefined;
    if (!suspect && this.#samples.length > 0 && tookMs > 2 * this.roundTripMs + JITTER_MS) {
      this.#suspect = { tookMs, at };
      this.ask();
    } else {
      this.#samples = [Math.min(tookMs, suspect?.tookMs ?? Infinity), ...this.#samples.slice(0, SAMPLES - 1)];
    }
  }

  #schedule(): void {
    this.#ticking = true;
    this.#runtime.after(TICK_MS, () => this.#tick());
  }

  #tick(): void {
    if (this.#watchers.size > 0 && !this.#silence) {
      this.#silence = new AwakeClock(this.#runtime, TICK_MS);
      this.ask();
    }
    if (this.#watchers.size > 0 && (this.#silence?.tick() ?? 0) >= Math.max(STALL_MS, 3 * this.roundTripMs)) {
      this.stalled = true;
      for (const stalled of this.#watchers) stalled();
      this.#watchers.clear();
    }
    this.#ticking = false;
    if (this.#watchers.size > 0) this.#schedule();
    else this.#silence = undefined;
  }
}
