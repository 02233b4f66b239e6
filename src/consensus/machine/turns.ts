import type { Runtime } from '../../base/runtime.js';

/** The least that rows are kept for a caller who is not heard from. */
export const TURN_MS = 250;
/** Well below a call's default timeout, so that those who wait behind a dead caller still get through. */
const MAX_TURN_MS = 5000;

interface Waiter {
  /** The lowest goes first. */
  readonly place: number;
  readonly rows: readonly string[];
  readonly endsAt: number;
}

/**
 * The calls that met a conflict, and the rows that are kept for each. Nobody writes a row that an earlier one waits
 * for. So the earliest always gets through, and no two wait for each other. Without turns the nearest node would win
 * every time.
 */
export class Turns {
  readonly #runtime: Runtime;
  readonly #waiters = new Map<string, Waiter>();
  readonly #byRow = new Map<string, Set<Waiter>>();
  #lastPlace = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  get isEmpty(): boolean {
    return this.#waiters.size === 0;
  }

  /** Whether the row is kept for one who came before that call. */
  isKept(row: string, call: string): boolean {
    const place = this.#waiters.get(call)?.place ?? Infinity;
    for (const other of this.#byRow.get(row) ?? [])
      if (other.place < place && other.endsAt > this.#runtime.monotonic()) return true;
    return false;
  }

  /** Gives the call a place, or renews the one that it has. */
  wait(call: string, rows: readonly string[], keepMs: number): void {
    const endsAt = this.#runtime.monotonic() + Math.min(Math.max(keepMs || 0, TURN_MS), MAX_TURN_MS);
    const waiter = { place: this.#waiters.get(call)?.place ?? ++this.#lastPlace, rows, endsAt };
    this.pass(call);
    this.#waiters.set(call, waiter);
    for (const row of rows) this.#byRow.set(row, (this.#byRow.get(row) ?? new Set<Waiter>()).add(waiter));
  }

  /** The call is made, or no longer wants its turn. */
  pass(call: string): void {
    const waiter = this.#waiters.get(call);
    if (!waiter) return;
    this.#waiters.delete(call);
    for (const row of waiter.rows) {
      const waiters = this.#byRow.get(row);
      if (waiters?.delete(waiter) && waiters.size === 0) this.#byRow.delete(row);
    }
  }

  /** Forgets those who have not come back. */
  tidy(): void {
    const now = this.#runtime.monotonic();
    for (const [call, { endsAt }] of this.#waiters) if (now >= endsAt + TURN_MS) this.pass(call);
  }
}
