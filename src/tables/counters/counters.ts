import { TablemeshError } from '../../base/error.js';
import { checkArgument } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import { checkKey, describeRow } from '../../codec/key.js';
import { latestDeadline, replacing, type Siblings } from '../../replica/merging-store.js';
import { deadlineIn, ttlOf, type WriteOptions } from '../deadline.js';
import type { MergingRows } from '../merging-rows.js';
import { TOP } from '../score.js';
import { byStamp, type Cut, cutsIn, liveAmong, shareOf, totalOf } from './entries.js';
import { highestOf } from './ranking.js';

export interface CountersOptions {
  /** The default for counters that `add` creates. */
  ttlMs?: number;
}

/** Numbers that every node adds to. Each add counts once, whatever else happens at the time. */
export class Counters<CounterKey extends Key = Key> {
  readonly name: string;
  readonly #rows: MergingRows;
  readonly #ttlMs: number | undefined;

  /** @internal */
  constructor(rows: MergingRows, { ttlMs }: CountersOptions) {
    this.name = rows.store.head.name;
    this.#rows = rows;
    this.#ttlMs = ttlMs;
  }

  /** The number of counters. */
  get size(): number {
    this.#rows.host.checkOpen();
    return this.#rows.store.size;
  }

  /** Returns the total known here. `ttlMs` applies only if this creates the counter. */
  add(key: CounterKey, amount = 1, options?: WriteOptions): number {
    const checked = checkKey(this.name, key);
    const ttlMs = ttlOf('add', options, this.#ttlMs);
    const { replica } = this.#rows.host;
    const held = this.#rows.current(checked);
    const live = liveAmong(held, this.#rows);
    const own = live.find(({ origin }) => origin === replica.origin);
    const [epoch, added, restored] = own ? shareOf(own, this.#rows) : [replica.clock.next(), 0, null];
    const before = totalOf(held, this.#rows);
    if (typeof amount !== 'number' || !Number.isFinite(added + amount) || !Number.isFinite(before + amount)) {
      throw new TablemeshError(
        'INVALID_VALUE',
        `Cannot add to ${describeRow(this.name, checked)}: the amount and the total must be finite numbers.`,
      );
    }
    this.#rows.write(checked, {
      value: this.#rows.encode(checked, [epoch, added + amount, restored]),
      deadline: own?.deadline ?? (live.length > 0 ? latestDeadline(live) : deadlineIn(replica.runtime, ttlMs)),
      replaces: held.filter(({ origin, value }) => origin === replica.origin && value !== undefined),
    });
    // Fractions are summed again, in the order that `get` uses.
    return Number.isSafeInteger(before) && Number.isSafeInteger(amount) ? before + amount : this.get(key);
  }

  /** The total known here: 0 for a counter that is absent. */
  get(key: CounterKey): number {
    return totalOf(this.#rows.read(checkKey(this.name, key)) ?? [], this.#rows);
  }

  /** Whether the counter exists, even with a total of 0. */
  has(key: CounterKey): boolean {
    return this.#rows.read(checkKey(this.name, key)) !== undefined;
  }

  /** Epoch milliseconds, or `undefined` if the counter has no deadline or is absent. */
  expiresAt(key: CounterKey): number | undefined {
    return this.#rows.expiresAt(checkKey(this.name, key));
  }

  /** Deletes the adds that this node has heard of. One made elsewhere at the same time counts alone. */
  delete(key: CounterKey): boolean {
    const checked = checkKey(this.name, key);
    this.#rows.host.checkJoined('delete');
    return this.#cut(checked, this.#rows.current(checked));
  }

  /** Deletes each counter that this node holds. */
  clear(): void {
    this.#rows.host.checkJoined('clear');
    for (const key of this.keys()) this.delete(key);
  }

  /** The keys and totals of the highest counters, from the highest down. */
  top(count: number): [CounterKey, number][] {
    checkArgument('top', 'the count', count, TOP);
    this.#rows.host.checkOpen();
    const found: [CounterKey, number][] = [];
    for (const key of highestOf(this.#rows)) {
      if (found.length === count) break;
      found.push([key as CounterKey, this.get(key as CounterKey)]);
    }
    return found;
  }

  /** The key of each counter. */
  keys(): IterableIterator<CounterKey> {
    return (this.#rows.keys() as CounterKey[]).values();
  }

  /** Each key with its total. */
  *entries(): IterableIterator<[CounterKey, number]> {
    for (const key of this.keys()) yield [key, this.get(key)];
  }

  [Symbol.iterator](): IterableIterator<[CounterKey, number]> {
    return this.entries();
  }

  /**
   * @internal Sets the total. Of several nodes that do so at once, only the last counts. The `dumped` entries are
   * deleted with those held here, since a node that is out of reach may still have them.
   */
  setTotal(key: CounterKey, total: number, deadline: number, dumped: Siblings = []): void {
    this.#cut(key, [...this.#rows.current(key), ...dumped]);
    const value = this.#rows.encode(key, [this.#rows.host.replica.clock.next(), 0, total]);
    this.#rows.write(key, { value, deadline, replaces: [] });
  }

  /** Writes a tombstone that records how far each share among `entries` had got. Returns false if there is none. */
  #cut(key: Key, entries: Siblings): boolean {
    const live = liveAmong(entries, this.#rows);
    if (live.length === 0) return false;
    const shares = live.map((entry): Cut => {
      const [epoch, added] = shareOf(entry, this.#rows);
      return [entry.origin, epoch, entry.stamp, added];
    });
    const latest = new Map([...cutsIn(entries, this.#rows), ...shares].sort(byStamp).map((cut) => [cut[0], cut]));
    const note = this.#rows.encode(key, [...latest.values()]);
    const { seen } = this.#rows.host.replica;
    const replaced = replacing(entries) ?? [];
    const hasGap = replaced.some((origin, at) => at % 2 === 0 && seen.get(origin) < replaced[at + 1]);
    return this.#rows.write(key, { note, base: Number(hasGap), deadline: latestDeadline(entries), replaces: entries });
  }
}
