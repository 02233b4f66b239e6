import type { NodeHost } from '../node/host.js';
import type { Atomic } from '../services/atomic/index.js';
import type { Counters } from '../table/counters.js';
import type { Table } from '../table/table.js';

export interface Hits {
  totalHits: number;
  resetTime: Date | undefined;
}

/** Each client's requests, in a window that begins with the first. */
export interface Windows {
  get(key: string): Hits | undefined | Promise<Hits | undefined>;
  increment(key: string): Hits | Promise<Hits>;
  decrement(key: string): unknown;
  reset(key: string): unknown;
  resetAll(): unknown;
}

function hitsOf(rows: Pick<Counters<string>, 'expiresAt'>, key: string, totalHits: number): Hits {
  const deadline = rows.expiresAt(key);
  return { totalHits, resetTime: deadline === undefined ? undefined : new Date(deadline) };
}

/** Counted on each node, and added up as the writes arrive. */
export class MergingWindows implements Windows {
  readonly #counters: Counters<string>;

  constructor(counters: Counters<string>) {
    this.#counters = counters;
  }

  get(key: string): Hits | undefined {
    const counters = this.#counters;
    return counters.has(key) ? hitsOf(counters, key, Math.max(0, counters.get(key))) : undefined;
  }

  increment(key: string): Hits {
    const counters = this.#counters;
    // A decrement that met a reset on another node leaves the total below 0, which must not buy extra requests.
    const total = counters.add(key);
    return hitsOf(counters, key, total >= 1 ? total : counters.add(key, 1 - total));
  }

  decrement(key: string): void {
    if (this.#counters.get(key) > 0) this.#counters.add(key, -1);
  }

  reset(key: string): void {
    this.#counters.delete(key);
  }

  resetAll(): void {
    this.#counters.clear();
  }
}

/** Counted by the arbiter. */
export class ExactWindows implements Windows {
  readonly #table: Table<number, string>;
  readonly #atomic: Atomic;
  readonly #host: NodeHost;

  constructor(table: Table<number, string>, atomic: Atomic, host: NodeHost) {
    this.#table = table;
    this.#atomic = atomic;
    this.#host = host;
  }

  async get(key: string): Promise<Hits | undefined> {
    const total = await this.#atomic.get(this.#table, key);
    return total === undefined ? undefined : hitsOf(this.#table, key, total);
  }

  async increment(key: string): Promise<Hits> {
    return hitsOf(this.#table, key, await this.#atomic.increment(this.#table, key));
  }

  decrement(key: string): Promise<unknown> {
    return this.#atomic.update(this.#table, key, (total) => total && total - 1);
  }

  reset(key: string): Promise<unknown> {
    return this.#atomic.take(this.#table, key);
  }

  /** It catches up first, so that the clear outranks every count, whatever the clocks say. */
  async resetAll(): Promise<void> {
    const { waits, settings } = this.#host;
    await waits.catchUpBriefly(settings.heartbeatMs);
    this.#table.clear();
    await waits.flushBriefly(settings.heartbeatMs);
  }
}
