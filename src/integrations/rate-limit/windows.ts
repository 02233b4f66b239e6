import type { Atomic } from '../../coordination/atomic/index.js';
import type { NodeHost } from '../../node/host.js';
import type { Counters } from '../../tables/counters/counters.js';
import type { Table } from '../../tables/table/table.js';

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
  endAt(key: string, deadline: number): void;
  reset(key: string): unknown;
  resetAll(): void;
}

function countOf({ runtime }: NodeHost, rows: Pick<Counters<string>, 'expiresAt'>, key: string, total: number): Count {
  const endsAt = rows.expiresAt(key);
  return { total, deadline: endsAt === undefined ? 0 : endsAt - runtime.offsetMs() };
}

/** Kept in counters, so that what any node counts is added up on every node. */
export class CounterWindows implements Windows {
  readonly #counters: Counters<string>;
  readonly #host: NodeHost;

  constructor(counters: Counters<string>, host: NodeHost) {
    this.#counters = counters;
    this.#host = host;
  }

  get(key: string): Count | undefined {
    const counters = this.#counters;
    return counters.has(key) ? countOf(this.#host, counters, key, Math.max(0, counters.get(key))) : undefined;
  }

  increment(key: string, ttlMs: number): Count {
    const counters = this.#counters;
    // A decrement that met a reset on another node leaves the total below 0, which must not buy extra requests.
    const total = counters.add(key, 1, { ttlMs });
    return countOf(this.#host, counters, key, total >= 1 ? total : counters.add(key, 1 - total));
  }

  add(key: string, amount: number): boolean {
    const count = this.get(key);
    if (!count || count.total + amount < 0) return false;
    // The window may end between the two calls, and must not then begin again with no end.
    const ttlMs = count.deadline === 0 ? Infinity : Math.max(1, count.deadline - this.#host.runtime.now());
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

/** Counted by atomic calls. */
export class AtomicWindows implements Windows {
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
    return total === undefined ? undefined : countOf(this.#host, this.#table, key, total);
  }

  async increment(key: string, ttlMs: number): Promise<Count> {
    return countOf(this.#host, this.#table, key, await this.#atomic.increment(this.#table, key, 1, { ttlMs }));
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
  endAt(key: string, deadline: number): void {
    this.#table.touch(key, deadline === 0 ? Infinity : Math.max(1, deadline - this.#host.runtime.now()));
  }

  reset(key: string): Promise<unknown> {
    return this.#atomic.take(this.#table, key);
  }

  resetAll(): void {
    this.#table.clear();
  }
}
