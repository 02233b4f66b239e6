import { Emitter } from '../../base/emitter.js';
import { checkArgument, checkOptions, FUNCTION, TTL } from '../../base/options.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkKey, isKey } from '../../codec/key.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { dateOf, deadlineIn, ttlOf, type WriteOptions } from '../deadline.js';
import type { DumpOptions, RestoreOptions, RestoreResult, TableHost } from '../host.js';
import type { Pattern } from '../pattern.js';
import type { Frozen, Input } from '../row-types.js';
import { checkUpdateResult, editorOf, selectorOf, unawaited } from './callbacks.js';
import { Finder } from './finder.js';
import {
  checkKeyField,
  type IndexRangeOptions,
  infoOf,
  keyFieldOf,
  keyOf,
  LIMIT,
  type RangeOptions,
  type RankOptions,
  rangeOf,
  rankOptionsOf,
  rowsAmong,
  type TableInfo,
  type TableOptions,
  watchedKey,
} from './options.js';
import { type Page, type PageOptions, Pager } from './page.js';
import { type Change, Watchers } from './watchers.js';

/** A write of this node lost to a concurrent one. A side that was a delete is `undefined`. */
export interface Conflict<Value, RowKey extends Key = Key> {
  readonly key: RowKey;
  readonly lost: Frozen<Value> | undefined;
  readonly won: Frozen<Value> | undefined;
}

/** Dump and restore, which the node does for its tables. */
export interface TableFiles {
  dump(path: string, options?: DumpOptions): Promise<{ rows: number; bytes: number }>;
  restore(path: string, options?: RestoreOptions): Promise<RestoreResult>;
}

/** A replicated table. Reads come from this process's memory; writes show here at once and are broadcast. */
export class Table<Value = unknown, RowKey extends Key = Key> extends Emitter<{ conflict: Conflict<Value, RowKey> }> {
  readonly name: string;
  readonly #store: LastWriteStore;
  readonly #host: TableHost;
  readonly #files: TableFiles;
  readonly #options: TableOptions;
  readonly #finder: Finder;
  #watchers: Watchers | undefined;

  /** @internal */
  constructor(store: LastWriteStore, host: TableHost, files: TableFiles, options: TableOptions) {
    super(host.log, ['conflict']);
    this.name = store.head.name;
    this.#store = store;
    this.#host = host;
    this.#files = files;
    this.#options = options;
    this.#finder = new Finder(store, host, options);
    store.onConflict = (key, lost, won) => {
      const decode = (packed: Packed | undefined): unknown => packed && store.decoder.frozen(packed);
      if (this.listens('conflict'))
        host.notifier.add(() => this.emit('conflict', { key, lost: decode(lost), won: decode(won) } as never));
    };
  }

  get size(): number {
    this.#host.checkOpen();
    return this.#store.size;
  }

  get(key: RowKey): Frozen<Value> | undefined {
    const value = this.#store.get(key);
    if (value === undefined) this.#missed(key);
    return value as Frozen<Value> | undefined;
  }

  has(key: RowKey): boolean {
    return this.#find(key) >= 0;
  }

  set(key: RowKey, value: Input<Value>, options?: WriteOptions): this {
    const checked = checkKey(this.name, key);
    const deadline = this.#deadline('set', options);
    const host = this.#host;
    if (this.#options.key !== undefined || this.#store.isObserved) {
      this.#write(checked, this.#encode(checked, value), deadline);
      return this;
    }
    const raw = host.encoder.encodeRaw(value, this.name, checked);
    raw.deadline = deadline;
    host.checkOpen();
    if (host.replica.writeRaw(this.#store, raw, true)) host.notifier.drain();
    else this.#write(checked, raw.packed(), deadline);
    raw.release();
    return this;
  }

  /** Returns whether there was a row. */
  delete(key: RowKey): boolean {
    const existed = this.has(key);
    this.#write(checkKey(this.name, key), undefined, 0);
    return existed;
  }

  /** Deletes every row on every node, those that this one has not heard of yet included. */
  clear(): void {
    this.#host.checkOpen();
    this.#host.replica.clear(this.#store, false);
    this.#host.notifier.drain();
  }

  /** Writes each row under its key field. Of many rows, all are written or none. */
  insert(rows: Input<Value> | readonly Input<Value>[], options?: WriteOptions): void {
    const field = keyFieldOf('insert', this.name, this.#options);
    const deadline = this.#deadline('insert', options);
    const writes = Array.from(rowsAmong(field, rows), (row) => {
      const key = keyOf(this.name, field, row);
      return { key, value: this.#encode(key, row) };
    });
    this.#host.checkOpen();
    if (writes.length > 1) this.#store.checkRoom(writes.length);
    for (const { key, value } of writes) this.#host.replica.write(this.#store, key, value, deadline);
    this.#host.notifier.drain();
  }

  /** Inserts unless this node holds the key. Two nodes can both succeed; the later write then wins. */
  insertNew(row: Input<Value>, options?: WriteOptions): boolean {
    const key = keyOf(this.name, keyFieldOf('insertNew', this.name, this.#options), row);
    const value = this.#encode(key, row);
    const deadline = this.#deadline('insertNew', options);
    this.#host.checkJoined('insertNew');
    if (this.#find(key) >= 0) return false;
    this.#write(key, value, deadline);
    return true;
  }

  /**
   * Stores a copy of the row as `change` leaves it, whatever that returns, and gives the new row. The deadline is kept.
   * It never creates or deletes: with no row, `change` is not called and the result is `undefined`.
   */
  edit<Result>(
    key: RowKey,
    change: (draft: Value) => Result extends PromiseLike<unknown> ? never : Result,
  ): Frozen<Value> | undefined {
    const edit = editorOf(this.#host.log, this.name, change);
    const checked = checkKey(this.name, key);
    this.#host.checkJoined('edit');
    const store = this.#store;
    const before = this.#find(checked);
    if (before < 0) return undefined;
    const draft = store.decoder.mutable(store.contentAt(before));
    edit(checked, draft);
    const value = this.#encode(checked, draft);
    // The row may have expired meanwhile, or `change` may have deleted or touched it.
    const slot = this.#find(checked);
    if (slot < 0) return undefined;
    this.#write(checked, value, store.deadlineAt(slot));
    return store.decoder.frozen(value) as Frozen<Value>;
  }

  /**
   * `change` gets a mutable copy, and returns the next value or `undefined` to delete. It throws if `change` alters the
   * copy and does not return it. The deadline is kept.
   */
  update(key: RowKey, change: (old: Value | undefined) => Input<Value> | undefined): Frozen<Value> | undefined {
    checkArgument('update', 'the second argument', change, FUNCTION);
    const checked = checkKey(this.name, key);
    this.#host.checkJoined('update');
    const store = this.#store;
    const slot = this.#find(checked);
    const deadline = slot < 0 ? this.#deadline('update', undefined) : store.deadlineAt(slot);
    const stored = slot < 0 ? undefined : store.contentAt(slot);
    const copy = stored === undefined ? undefined : (store.decoder.mutable(stored) as Value);
    const next = unawaited(this.#host.log, 'The function of update', change(copy));
    checkUpdateResult(this.#host.encoder, this.name, checked, { stored, copy, result: next });
    const value = next === undefined ? undefined : this.#encode(checked, next);
    if (value !== undefined || this.#find(checked) >= 0) this.#write(checked, value, deadline);
    return (value && store.decoder.frozen(value)) as Frozen<Value> | undefined;
  }

  /** Deletes the row and returns it. Two nodes can both get it. */
  take(key: RowKey): Frozen<Value> | undefined {
    this.#host.checkJoined('take');
    const slot = this.#find(key);
    if (slot < 0) return undefined;
    const value = this.#store.peekAt(slot) as Frozen<Value>;
    this.delete(key);
    return value;
  }

  matchDelete(pattern: Pattern<Value>): number {
    this.#host.checkJoined('matchDelete');
    const keys = Array.from(this.#finder.matching('matchDelete', pattern), ([key]) => key);
    for (const key of keys) this.#host.replica.write(this.#store, key, undefined, 0);
    this.#host.notifier.drain();
    return keys.length;
  }

  *keys(): IterableIterator<RowKey> {
    for (const [key] of this.#finder.all()) yield key as RowKey;
  }

  *values(): IterableIterator<Frozen<Value>> {
    for (const [, slot] of this.#finder.all()) yield this.#store.valueAt(slot) as Frozen<Value>;
  }

  *entries(): IterableIterator<[RowKey, Frozen<Value>]> {
    for (const [key, slot] of this.#finder.all()) yield [key as RowKey, this.#store.valueAt(slot) as Frozen<Value>];
  }

  [Symbol.iterator](): IterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  forEach(visit: (value: Frozen<Value>, key: RowKey, table: this) => void, thisArg?: unknown): void {
    checkArgument('forEach', 'the first argument', visit, FUNCTION);
    for (const [key, value] of this.entries())
      unawaited(this.#host.log, 'The function of forEach', visit.call(thisArg, value, key, this));
  }

  toArray(): Frozen<Value>[] {
    return [...this.values()];
  }

  match(pattern: Pattern<Value>): Frozen<Value>[] {
    return Array.from(this.#finder.matching('match', pattern), ([, value]) => value as Frozen<Value>);
  }

  select<Result>(
    predicate: (value: Frozen<Value>, key: RowKey) => Result extends PromiseLike<unknown> ? never : Result,
    options?: { limit?: number },
  ): Frozen<Value>[] {
    const passes = selectorOf(this.#host.log, predicate);
    const { limit = Infinity } = checkOptions('select', options, { limit: LIMIT });
    const found: Frozen<Value>[] = [];
    for (const [key, value] of limit === 0 ? [] : this.entries()) {
      if (passes(value, key) && found.push(value) >= limit) break;
    }
    return found;
  }

  count(pattern?: Pattern<Value>): number {
    if (pattern === undefined) return this.size;
    let count = 0;
    for (const _ of this.#finder.matching('count', pattern)) count++;
    return count;
  }

  /** The rows from `from`, and before `to`: of the keys, or with `by` of an ordered index. */
  range(options?: RangeOptions<RowKey> | IndexRangeOptions<Value>): Frozen<Value>[] {
    const range = rangeOf(this.name, this.#options, options);
    const rows = this.#finder.range(range);
    const found: Frozen<Value>[] = [];
    for (const [, slot] of range.limit === 0 ? [] : rows)
      if (found.push(this.#store.valueAt(slot) as Frozen<Value>) === range.limit) break;
    return found;
  }

  /** The row's position in an ordered index, from 0. `undefined` if it has none. */
  rank(key: RowKey, options: RankOptions<Value>): number | undefined {
    return this.#finder.rank(checkKey(this.name, key), rankOptionsOf(this.name, this.#options, options));
  }

  /** Rows in key order, and a cursor for the next page, which works on any node. */
  page(options?: PageOptions): Page<Value, RowKey> {
    const pager = new Pager<Value, RowKey>(this.name, options);
    for (const [key, slot] of this.#finder.range({ from: pager.from }))
      if (!pager.add(key, this.#store.valueAt(slot))) break;
    return pager.page;
  }

  /** The lowest key. Numbers come before strings. */
  first(): RowKey | undefined {
    return this.#finder.order.step(undefined, false) as RowKey | undefined;
  }

  last(): RowKey | undefined {
    return this.#finder.order.step(undefined, true) as RowKey | undefined;
  }

  /** The lowest key above `key`, which need not be in the table. */
  next(key: RowKey): RowKey | undefined {
    return this.#finder.order.step(checkKey(this.name, key), false) as RowKey | undefined;
  }

  prev(key: RowKey): RowKey | undefined {
    return this.#finder.order.step(checkKey(this.name, key), true) as RowKey | undefined;
  }

  info(): TableInfo {
    return infoOf(this.name, this.#options, this.size, this.#store.bytes);
  }

  /** Epoch milliseconds, or `undefined` if the row has no deadline or is absent. */
  expiresAt(key: RowKey): number | undefined {
    const slot = this.#find(key);
    return slot < 0 ? undefined : dateOf(this.#host.replica.runtime, this.#store.deadlineAt(slot));
  }

  /** Sets the deadline to `ttlMs` from now, by default the table's. Never creates a row, or undoes a concurrent write. */
  touch(key: RowKey, ttlMs: number | undefined = this.#options.ttlMs): boolean {
    checkArgument('touch', 'ttlMs', ttlMs, TTL);
    this.#host.checkJoined('touch');
    const { replica } = this.#host;
    const slot = this.#find(key);
    if (slot < 0) return false;
    this.#host.checkOpen();
    replica.offer(this.#store, this.#store.touchAt(slot, deadlineIn(replica.runtime, ttlMs), replica.clock.next()));
    this.#host.notifier.drain();
    return true;
  }

  /** Calls `listener` after each change, from this node or another. Returns a function that stops it. */
  watch(listener: (change: Change<Value, RowKey>) => unknown, options?: { key?: RowKey }): () => void {
    const key = watchedKey(listener, options);
    this.#host.checkOpen();
    this.#watchers ??= new Watchers(this.#store, this.#host);
    return this.#watchers.add(listener, key);
  }

  /** Writes the rows of one moment to a file, once this node holds the cluster's. Writers go on meanwhile. */
  dump(path: string, options?: DumpOptions): Promise<{ rows: number; bytes: number }> {
    return this.#files.dump(path, options);
  }

  /** Writes a dump's rows as new, replicated writes that keep their deadlines. A damaged file changes nothing. */
  restore(path: string, options?: RestoreOptions): Promise<RestoreResult> {
    return this.#files.restore(path, options);
  }

  /** @internal `undefined` if it is another node's. */
  optionsOn(host: TableHost): TableOptions | undefined {
    return host === this.#host ? this.#options : undefined;
  }

  /** A closed node holds no rows, so a hit needs neither check. */
  #find(key: Key): number {
    const slot = this.#store.slotOf(key);
    if (slot < 0) this.#missed(key);
    return slot;
  }

  #missed(key: Key): void {
    this.#host.checkOpen();
    if (!isKey(key)) checkKey(this.name, key);
  }

  #encode(key: Key, value: unknown): Packed {
    const packed = this.#host.encoder.encode(value, this.name, key);
    if (this.#options.key !== undefined) checkKeyField(this.name, this.#options.key, value, key);
    return packed;
  }

  #deadline(call: string, options: WriteOptions | undefined): number {
    return deadlineIn(this.#host.replica.runtime, ttlOf(call, options, this.#options.ttlMs));
  }

  #write(key: Key, value: Packed | undefined, deadline: number): void {
    this.#host.checkOpen();
    this.#host.replica.write(this.#store, key, value, deadline);
    this.#host.notifier.drain();
  }
}
