import type { Key } from '../../codec/entry.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { ownKey } from '../../storage/key-bytes.js';
import { type KeySet, KeySets } from '../../storage/key-sets.js';
import { ScoreOrder } from '../order.js';
import { ABSENT, ANY, fieldOf, hasFields } from '../pattern.js';
import { type Score, scoreOf } from '../score.js';

/** Where rows go whose field is an object, since a `Map` finds those by identity. */
const OBJECTS = Symbol('objects');

/** In one index. Measured, with short keys. */
const ROW_BYTES = 90;

function bucketOf(value: unknown): unknown {
  return typeof value === 'object' && value !== null ? OBJECTS : value;
}

/** The keys that have each value of one field. */
class HashIndex {
  readonly field: string | number;
  readonly keys = new KeySets<unknown>();

  constructor(store: LastWriteStore, field: string | number) {
    this.field = field;
    store.indexBytesPerRow += ROW_BYTES;
  }

  clear(): void {
    this.keys.clear();
  }

  keysWith(wanted: unknown): KeySet {
    return this.keys.keysWith(wanted === ABSENT ? undefined : bucketOf(wanted));
  }

  /** A row that is absent is `undefined`. */
  move(key: Key, previous: unknown, next: unknown): void {
    const from = bucketOf(fieldOf(previous, this.field));
    const to = bucketOf(fieldOf(next, this.field));
    if (previous !== undefined && next !== undefined && from === to) return;
    if (previous !== undefined) this.keys.remove(from, key);
    if (next !== undefined) this.keys.add(to, key);
  }
}

/** The rows in the order of one field. */
class OrderedIndex {
  readonly field: string | number;
  readonly order: ScoreOrder;

  constructor(store: LastWriteStore, field: string | number) {
    this.field = field;
    this.order = new ScoreOrder(store);
  }

  scoreOf(row: unknown): Score | undefined {
    return scoreOf(fieldOf(row, this.field));
  }

  clear(): void {
    this.order.clear();
  }

  /** `undefined` for a value that has no place in the order. */
  keysWith(wanted: unknown): KeySet | undefined {
    const score = scoreOf(wanted);
    return score === undefined ? undefined : this.order.keysWith(score);
  }

  move(key: Key, previous: unknown, next: unknown): void {
    this.order.move(key, this.scoreOf(previous), this.scoreOf(next));
  }
}

/** A table's secondary indexes, kept up with every change to its store. */
export class Indexes {
  readonly #indexes: readonly (HashIndex | OrderedIndex)[];

  /** `fields` says of each whether it is ordered. */
  constructor(store: LastWriteStore, fields: ReadonlyMap<string | number, boolean>) {
    this.#indexes = Array.from(fields, ([field, ordered]) => new (ordered ? OrderedIndex : HashIndex)(store, field));
    if (fields.size === 0) return;
    const decode = (packed: string | undefined): unknown => packed && store.decoder.mutable(packed);
    const move = (key: Key, previous: unknown, next: unknown): void => {
      for (const index of this.#indexes) index.move(key, previous, next);
    };
    const build = (): void => {
      for (const index of this.#indexes) index.clear();
      for (const [key, slot] of store.rows) move(key, undefined, store.peekAt(slot));
    };
    build();
    store.observe((cause, key, previous, next) => {
      if (cause !== 'touch') move(next === undefined ? key : ownKey(key), decode(previous), decode(next));
    }, build);
  }

  /** Of a field that has one. */
  ordered(by: string | number): OrderedIndex {
    return this.#indexes.find(({ field }) => field === by) as OrderedIndex;
  }

  /** The fewest keys among which every match is, or `undefined` if no index helps. */
  candidates(pattern: unknown): KeySet | undefined {
    if (!hasFields(pattern)) return undefined;
    let fewest: KeySet | undefined;
    for (const index of this.#indexes) {
      if (!Object.hasOwn(pattern, index.field) || pattern[index.field] === ANY) continue;
      const keys = index.keysWith(pattern[index.field]);
      if (keys && (!fewest || keys.size < fewest.size)) fewest = keys;
    }
    return fewest;
  }
}
