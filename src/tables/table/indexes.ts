import { types } from 'node:util';
import type { Key } from '../../codec/entry.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { ownKey } from '../../storage/key-bytes.js';
import { type KeySet, KeySets } from '../../storage/key-sets.js';
import type { TableHost } from '../host.js';
import { ScoreOrder } from '../order.js';
import { ABSENT, ANY, fieldOf, hasFields } from '../pattern.js';
import { type Score, scoreOf } from '../score.js';
import type { Shape } from './shape.js';

/** Where rows go whose field is an object, since a `Map` finds those by identity. */
const OBJECTS = Symbol('objects');
const AN_OBJECT = {};

/** In one index. Measured, with short keys. */
const ROW_BYTES = 90;
/** Beside that, with `upgrade`. */
const EXCERPT_BYTES = 100;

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

/** Of a row, only what these fields need of it, which holds on to nothing else. */
function excerptOf(row: unknown, fields: Iterable<string | number>): object {
  const own = (value: unknown): unknown =>
    typeof value === 'string' ? ownKey(value) : bucketOf(value) === OBJECTS && !types.isDate(value) ? AN_OBJECT : value;
  return Object.fromEntries(Array.from(fields, (field) => [field, own(fieldOf(row, field))]));
}

/** For a table with `upgrade`. That is a user's code: it must not run amid a change, and may not answer twice alike. */
interface Late {
  readonly shape: Shape;
  readonly placed: Map<Key, object>;
  changed: Set<Key> | 'all';
}

/** A table's secondary indexes, kept up with every change to its store. */
export class Indexes {
  readonly #store: LastWriteStore;
  readonly #indexes: readonly (HashIndex | OrderedIndex)[];
  readonly #late: Late | undefined;

  /** `fields` says of each whether it is ordered. */
  constructor(store: LastWriteStore, fields: ReadonlyMap<string | number, boolean>, host: TableHost, shape?: Shape) {
    this.#store = store;
    this.#indexes = Array.from(fields, ([field, ordered]) => new (ordered ? OrderedIndex : HashIndex)(store, field));
    if (fields.size === 0) return;
    if (shape?.options.upgrade) {
      this.#late = { shape, placed: new Map(), changed: 'all' };
      this.#observeLate(host);
      return;
    }
    const decode = (packed: string | undefined): unknown => packed && store.decoder.mutable(packed);
    const build = (): void => {
      for (const index of this.#indexes) index.clear();
      for (const [key, slot] of store.rows) this.#move(key, undefined, store.peekAt(slot));
    };
    build();
    store.observe((cause, key, previous, next) => {
      if (cause !== 'touch') this.#move(next === undefined ? key : ownKey(key), decode(previous), decode(next));
    }, build);
  }

  /** The row by which the indexes have placed that key. */
  rowAt(slot: number, key: Key): unknown {
    return this.#late ? this.#late.placed.get(key) : this.#store.peekAt(slot);
  }

  /** `upgrade` is another function now. */
  forget(): void {
    if (this.#late) this.#late.changed = 'all';
  }

  /** Of a field that has one. */
  ordered(by: string | number): OrderedIndex {
    this.#catchUp();
    return this.#indexes.find(({ field }) => field === by) as OrderedIndex;
  }

  /** The fewest keys among which every match is, or `undefined` if no index helps. */
  candidates(pattern: unknown): KeySet | undefined {
    if (!hasFields(pattern)) return undefined;
    this.#catchUp();
    let fewest: KeySet | undefined;
    for (const index of this.#indexes) {
      if (!Object.hasOwn(pattern, index.field) || pattern[index.field] === ANY) continue;
      const keys = index.keysWith(pattern[index.field]);
      if (keys && (!fewest || keys.size < fewest.size)) fewest = keys;
    }
    return fewest;
  }

  #move(key: Key, previous: unknown, next: unknown): void {
    for (const index of this.#indexes) index.move(key, previous, next);
  }

  #observeLate({ notifier }: TableHost): void {
    const late = this.#late as Late;
    const store = this.#store;
    const catchUp = (): void => this.#catchUp();
    store.indexBytesPerRow += EXCERPT_BYTES;
    store.observe(
      (cause, key) => {
        if (cause === 'touch' || late.changed === 'all') return;
        if (late.changed.size === 0) notifier.add(catchUp);
        late.changed.add(ownKey(key));
      },
      () => {
        this.forget();
        notifier.add(catchUp);
      },
    );
    this.#catchUp();
  }

  #catchUp(): void {
    const late = this.#late;
    if (!late || (late.changed !== 'all' && late.changed.size === 0)) return;
    const store = this.#store;
    const { changed, placed, shape } = late;
    const fields = this.#indexes.map(({ field }) => field);
    late.changed = new Set();
    if (changed === 'all') for (const emptied of [placed, ...this.#indexes]) emptied.clear();
    for (const key of changed === 'all' ? store.rows.keys() : changed) {
      const slot = store.rows.get(key);
      let packed = slot === undefined ? undefined : store.contentAt(slot);
      try {
        packed = shape.upgraded(key, packed);
      } catch {
        // Placed as it is stored, it would fail every search that passes it.
        packed = undefined;
      }
      const next = packed === undefined ? undefined : excerptOf(store.decoder.mutable(packed), fields);
      this.#move(key, placed.get(key), next);
      if (next) placed.set(key, next);
      else placed.delete(key);
    }
  }
}
