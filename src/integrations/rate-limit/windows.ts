import type { NodeHost } from '../../node/host.js';
import type { Atomic } from '../../services/atomic/index.js';
import type { Counters } from '../../table/counters.js';
import { deadlineIn } from '../../table/deadline.js';
import type { Table } from '../../table/table.js';

export interface Count {
  readonly total: number;
  /** When the window ends, by this process's clock. */
  readonly endsAt: number | undefined;
}

/** Each client's requests, in a window that begins with the first. */
export interface Windows {
  get(key: string): Count | undefined | Promise<Count | undefined>;
  /** `windowMs` applies if this begins the window. */
  increment(key: string, windowMs: number): Count | Promise<Count>;
  /** Has the window end `windowMs` from now. `total` is what `increment` has just given. */
  extend(key: string, total: number, windowMs: number): Count;
  decrement(key: string): unknown;
  reset(key: string): unknown;
  resetAll(): unknown;
}

export function msLeft(count: Count | undefined): number {
  return Math.max(0, (count?.endsAt ?? 0) - Date.now());
}

function countOf(rows: Pick<Counters<string>, 'expiresAt'>, key: string, total: number): Count {
  return { total, endsAt: rows.expiresAt(key) };
}

/** Counted on each node, and added up as the writes arrive. */
export class MergingWindows implements Windows {
  readonly #counters: Counters<string>;
  readonly #host: NodeHost;

  constructor(counters: Counters<string>, host: NodeHost) {
    this.#counters = counters;
    this.#host = host;
  }

  get(key: string): Count | undefined {
    const counters = this.#counters;
    return counters.has(key) ? countOf(counters, key, Math.max(0, counters.get(key))) : undefined;
  }

  increment(key: string, ttlMs: number): Count {
    const counters = this.#counters;
    // A decrement that met a reset on another node leaves the total below 0, which must not buy extra requests.
    const total = counters.add(key, 1, { ttlMs });
    return countOf(counters, key, total >= 1 ? total : counters.add(key, 1 - total));
  }

  extend(key: string, total: number, windowMs: number): Count {
    // Other requests may have been counted since.
    this.#counters.setTotal(key, Math.max(total, this.#counters.get(key)), deadlineIn(this.#host.runtime, windowMs));
    return countOf(this.#counters, key, total);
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

  async get(key: string): Promise<Count | undefined> {
    const total = await this.#atomic.get(this.#table, key);
    return total === undefined ? undefined : countOf(this.#table, key, total);
  }

  async increment(key: string, ttlMs: number): Promise<Count> {
    return countOf(this.#table, key, await this.#atomic.increment(this.#table, key, 1, { ttlMs }));
  }

  /** A touch ranks as the count that it extends, so it undoes no later one. */
  extend(key: string, total: number, windowMs: number): Count {
    this.#table.touch(key, windowMs);
    return countOf(this.#table, key, total);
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
