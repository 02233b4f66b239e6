import type { Key } from '../../codec/entry.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { ownKey } from '../../storage/key-bytes.js';
import { type KeySet, KeySets } from '../../storage/key-sets.js';
import { ABSENT, ANY, fieldOf, hasFields } from '../pattern.js';

/** Where rows go whose field is an object, since a `Map` finds those by identity. */
const OBJECTS = Symbol('objects');

/** In one index. Measured, with short keys. */
const ROW_BYTES = 90;

function bucketOf(value: unknown): unknown {
  return typeof value === 'object' && value !== null ? OBJECTS : value;
}

/** The keys that have each value of one field. */
class Index {
  readonly field: string | number;
  readonly keys = new KeySets<unknown>();

  constructor(field: string | number) {
    this.field = field;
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

/** A table's secondary indexes, kept up with every change to its store. */
export class Indexes {
  readonly #indexes: readonly Index[];

  constructor(store: LastWriteStore, fields: readonly (string | number)[]) {
    this.#indexes = fields.map((field) => new Index(field));
    if (fields.length === 0) return;
    store.indexBytesPerRow += fields.length * ROW_BYTES;
    const decode = (packed: string | undefined): unknown => packed && store.decoder.mutable(packed);
    const move = (key: Key, previous: unknown, next: unknown): void => {
      for (const index of this.#indexes) index.move(key, previous, next);
    };
    const build = (): void => {
      for (const index of this.#indexes) index.keys.clear();
      for (const [key, slot] of store.rows) move(key, undefined, store.peekAt(slot));
    };
    build();
    store.observe((cause, key, previous, next) => {
      if (cause !== 'touch') move(next === undefined ? key : ownKey(key), decode(previous), decode(next));
    }, build);
  }

  /** The fewest keys among which every match is, or `undefined` if no index helps. */
  candidates(pattern: unknown): KeySet | undefined {
    if (!hasFields(pattern)) return undefined;
    let fewest: KeySet | undefined;
    for (const index of this.#indexes) {
      if (!Object.hasOwn(pattern, index.field) || pattern[index.field] === ANY) continue;
      const keys = index.keys.keysWith(pattern[index.field] === ABSENT ? undefined : bucketOf(pattern[index.field]));
      if (!fewest || keys.size < fewest.size) fewest = keys;
    }
    return fewest;
  }
}
