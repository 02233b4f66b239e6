import type { Runtime } from '../../base/runtime.js';

/** How long a row is kept for the node whose turn it is. */
export const TURN_MS = 250;

/** The nodes whose `update` of a row came too late, in order. Without turns the nearest node would win every time. */
export class Turns {
  readonly #runtime: Runtime;
  readonly #rows = new Map<string, { readonly callers: Set<string>; endsAt: number }>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** Whether the caller may write now. If not, it gets a place in the line. */
  take(row: string, caller: string, isCurrent: boolean): boolean {
    const now = this.#runtime.monotonic();
    const before = this.#rows.get(row);
    if (before && now >= before.endsAt) this.pass(row, before.callers.values().next().value as string);
    const line = this.#rows.get(row) ?? { callers: new Set<string>(), endsAt: now + TURN_MS };
    this.#rows.set(row, line);
    const [first] = line.callers.add(caller);
    const wins = isCurrent && first === caller;
    if (wins) this.pass(row, caller);
    return wins;
  }

  /** The caller no longer wants its turn. */
  pass(row: string, caller: string): void {
    const line = this.#rows.get(row);
    if (line?.callers.delete(caller)) line.endsAt = this.#runtime.monotonic() + TURN_MS;
    if (line?.callers.size === 0) this.#rows.delete(row);
  }

  /** Forgets the lines that nobody has come back to. */
  tidy(): void {
    const now = this.#runtime.monotonic();
    for (const [row, { endsAt }] of this.#rows) if (now >= endsAt + TURN_MS) this.#rows.delete(row);
  }
}
