import type { Runtime } from '../../../base/runtime.js';
import type { Counters } from '../counters.js';

export interface Count {
  readonly total: number;
  /** When the window ends, by the cluster's time. 0 is never. */
  readonly deadline: number;
}

/** Each client's requests, in a window that begins with the first. */
export interface Windows {
  get(key: string): Count | undefined | Promise<Count | undefined>;
  /** `windowMs` applies if this begins the window. */
  increment(key: string, windowMs: number): Count | Promise<Count>;
  /** Changes the count of a window that has begun, but not to below 0. Gives whether it did. */
  add(key: string, amount: number): boolean | Promise<boolean>;
  /** Moves the end of a window that has begun. */
  endAt(key: string, deadline: number): unknown;
  reset(key: string): unknown;
  resetAll(): unknown;
}

/** `endsAt` is by this process's own clock. */
export function countOf(runtime: Runtime, total: number, endsAt: number | undefined): Count {
  return { total, deadline: endsAt === undefined ? 0 : endsAt - runtime.offsetMs() };
}

/** Kept in counters, so that what any node counts is added up on every node. */
export class CounterWindows implements Windows {
  readonly #counters: Counters<string>;
  readonly #runtime: Runtime;

  constructor(counters: Counters<string>, runtime: Runtime) {
    this.#counters = counters;
    this.#runtime = runtime;
  }

  get(key: string): Count | undefined {
    const counters = this.#counters;
    return counters.has(key)
      ? countOf(this.#runtime, Math.max(0, counters.get(key)), counters.expiresAt(key))
      : undefined;
  }

  increment(key: string, ttlMs: number): Count {
    const counters = this.#counters;
    // A decrement that met a reset on another node leaves the total below 0, which must not buy extra requests.
    const total = counters.add(key, 1, { ttlMs });
    return countOf(this.#runtime, total >= 1 ? total : counters.add(key, 1 - total), counters.expiresAt(key));
  }

  add(key: string, amount: number): boolean {
    const count = this.get(key);
    if (!count || count.total + amount < 0) return false;
    // The window may end between the two calls, and must not then begin again with no end.
    const ttlMs = count.deadline === 0 ? Infinity : Math.max(1, count.deadline - this.#runtime.now());
    this.#counters.add(key, amount, { ttlMs });
    return true;
  }

  endAt(key: string, deadline: number): void {
    const count = this.get(key);
    if (count && count.deadline !== deadline) this.#counters.setTotal(key, count.total, deadline);
  }

  reset(key: string): void {
    this.#counters.delete(key);
  }

  resetAll(): void {
    this.#counters.clear();
  }
}
