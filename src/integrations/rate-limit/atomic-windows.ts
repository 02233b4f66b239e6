import type { Runtime } from '../../base/runtime.js';
import type { Atomic, AtomicTable } from '../../coordination/atomic/index.js';
import { type Count, countOf, type Windows } from '../../tables/counters/limits/windows.js';

/** Counted by atomic calls. */
export class AtomicWindows implements Windows {
  readonly #table: AtomicTable<number, string>;
  readonly #atomic: Atomic;
  readonly #runtime: Runtime;

  constructor(table: AtomicTable<number, string>, atomic: Atomic, runtime: Runtime) {
    this.#table = table;
    this.#atomic = atomic;
    this.#runtime = runtime;
  }

  async get(key: string): Promise<Count | undefined> {
    const total = await this.#atomic.get(this.#table, key);
    return total === undefined ? undefined : countOf(this.#runtime, total, await this.#table.expiresAt(key));
  }

  async increment(key: string, ttlMs: number): Promise<Count> {
    const total = await this.#atomic.increment(this.#table, key, 1, { ttlMs });
    return countOf(this.#runtime, total, await this.#table.expiresAt(key));
  }

  async add(key: string, amount: number): Promise<boolean> {
    let changed = false;
    await this.#atomic.update(this.#table, key, (total) => {
      changed = total !== undefined && total + amount >= 0;
      return changed ? (total as number) + amount : total;
    });
    return changed;
  }

  /** A touch ranks as the count that it extends, so it undoes no later one. */
  endAt(key: string, deadline: number): unknown {
    return this.#table.touch(key, deadline === 0 ? Infinity : Math.max(1, deadline - this.#runtime.now()));
  }

  reset(key: string): Promise<unknown> {
    return this.#atomic.take(this.#table, key);
  }

  resetAll(): unknown {
    return this.#table.clear();
  }
}
