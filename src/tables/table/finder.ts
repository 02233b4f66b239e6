import { spellKey } from '../../codec/array-key.js';
import type { Key } from '../../codec/entry.js';
import { compareKeys, isTableKey } from '../../codec/key.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import type { TableHost } from '../host.js';
import { KeyOrder } from '../order.js';
import { compilePattern, ownFieldOf } from '../pattern.js';
import { scoreOf } from '../score.js';
import { Indexes } from './indexes.js';
import { indexesOf, type Range, type RankOptions, type TableOptions } from './options.js';
import type { Shape } from './shape.js';
import type { RowSource } from './upgraded-rows.js';

/** Finds a table's live rows: all of them, in order, or those that match a pattern, by the cheapest way there is. */
export class Finder {
  readonly #store: LastWriteStore;
  readonly #host: TableHost;
  readonly #options: TableOptions;
  readonly #indexes: Indexes;
  #order: KeyOrder | undefined;

  constructor(store: LastWriteStore, host: TableHost, options: TableOptions, shape?: Shape) {
    this.#store = store;
    this.#host = host;
    this.#options = options;
    this.#indexes = new Indexes(store, indexesOf(options), host, shape);
    if (options.ordered) this.#order = new KeyOrder(store);
  }

  /** A table that is not `ordered` pays for an order only once it is asked for one. */
  get order(): KeyOrder {
    this.#host.checkOpen();
    this.#order ??= new KeyOrder(this.#store);
    return this.#order;
  }

  /** Each key with its slot. Writes may go on meanwhile. */
  *all(): Generator<[Key, number], undefined> {
    const store = this.#store;
    this.#host.checkOpen();
    if (this.#options.ordered) yield* this.range({});
    else for (const row of store.rows) if (!store.isDue(row[1])) yield row;
    // Closing empties the table, which must not pass for its end.
    this.#host.checkOpen();
  }

  /** Each key with its slot, in the order of the keys or of an ordered index. */
  range({ by, from, to, reverse = false }: Range): Generator<[Key, number], undefined> {
    if (by === undefined) return this.among(this.order.between(from as Key, to as Key, reverse));
    this.#host.checkOpen();
    return this.among(this.#indexes.ordered(by).order.range(scoreOf(from), scoreOf(to), reverse));
  }

  /** For a reader that pauses. A row may move in an index meanwhile, so those keys are taken at once. */
  steadyRange(range: Range): Generator<[Key, number], undefined> {
    if (range.by === undefined) return this.range(range);
    const keys: Key[] = [];
    for (const [key] of this.range(range)) if (keys.push(key) === range.limit) break;
    return this.among(keys);
  }

  /** `upgrade` is another function now. */
  forget(): void {
    this.#indexes.forget();
  }

  rank(key: Key, { by, reverse = false }: RankOptions): number | undefined {
    this.#host.checkOpen();
    const index = this.#indexes.ordered(by);
    return index.order.rank(key, reverse, (...row) => index.scoreOf(this.#indexes.rowAt(...row)));
  }

  /** Each key with its value. `call` is for the error. */
  *matching(call: string, pattern: unknown, rows: RowSource): Generator<[Key, unknown], undefined> {
    const matches = compilePattern(call, pattern);
    for (const [key, slot] of this.candidates(pattern)) {
      const value = rows.valueAt(slot, key);
      if (matches(value)) yield [key, value];
    }
  }

  /** The keys and slots among which every match is. */
  candidates(pattern: unknown): Generator<[Key, number], undefined> {
    this.#host.checkOpen();
    const keys = this.#keysFor(pattern);
    return keys ? this.among(keys) : this.all();
  }

  #keysFor(pattern: unknown): Iterable<Key> | undefined {
    const { key: field, ordered } = this.#options;
    const key = field === undefined ? undefined : ownFieldOf(pattern, field);
    if (isTableKey(key)) return [key === 0 ? 0 : spellKey(key)]; // never -0
    const keys = this.#indexes.candidates(pattern);
    return keys && ordered ? [...keys].sort(compareKeys) : keys;
  }

  /** Those of the keys that have a row, with its slot. */
  *among(keys: Iterable<Key>): Generator<[Key, number], undefined> {
    for (const key of keys) {
      const slot = this.#store.slotOf(key);
      if (slot >= 0) yield [key, slot];
    }
  }
}
