import { Emitter } from '../../base/emitter.js';
import { checkArgument, checkOptions, FUNCTION, TTL } from '../../base/options.js';
import { type TableKey, tableKeyOf } from '../../codec/array-key.js';
import { isKey, type Key, type Packed } from '../../codec/entry.js';
import { checkTableKey, heldKey } from '../../codec/key.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { dateOf, deadlineIn } from '../deadline.js';
import type { DumpOptions, RestoreOptions, RestoreResult, TableHost } from '../host.js';
import type { Pattern } from '../pattern.js';
import type { Frozen, Input } from '../row-types.js';
import { checkUpdateResult, editorOf, selectorOf, unawaited } from './callbacks.js';
import { Finder } from './finder.js';
import {
  type IndexRangeOptions,
  infoOf,
  keyFieldOf,
  LIMIT,
  type RangeOptions,
  type RankOptions,
  type RowOptions,
  rangeOf,
  rankOptionsOf,
  rowOptionsOf,
  rowsAmong,
  type TableInfo,
  type TableOptions,
  watchedKey,
} from './options.js';
import { type Page, type PageOptions, Pager } from './page.js';
import { type Parsed, Shape } from './shape.js';
import { type RowSource, UpgradedRows } from './upgraded-rows.js';
import { type Change, Watchers } from './watchers.js';

/** A write of this node lost to a concurrent one. A side that was a delete is `undefined`. */
export interface Conflict<Value, RowKey extends TableKey = Key> {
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
export class Table<Value = unknown, RowKey extends TableKey = Key> extends Emitter<{
  conflict: Conflict<Value, RowKey>;
}> {
  readonly name: string;
  readonly #store: LastWriteStore;
  readonly #host: TableHost;
  readonly #files: TableFiles;
  readonly #options: TableOptions;
  readonly #shape: Shape;
  readonly #upgraded: UpgradedRows | undefined;
  readonly #rows: RowSource;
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
    this.#shape = new Shape(this.name, options, host.encoder);
    this.#upgraded = options.upgrade && new UpgradedRows(store, this.#shape);
    this.#rows = this.#upgraded ?? store;
    this.#finder = new Finder(store, host, options, this.#shape);
    store.onConflict = (key, lost, won) => {
      const decode = (packed: Packed | undefined): unknown =>
        packed && store.decoder.frozen(this.#shape.upgraded(key, packed));
      const emit = (): void =>
        this.emit('conflict', { key: tableKeyOf(key), lost: decode(lost), won: decode(won) } as never);
      if (this.listens('conflict')) host.notifier.add(() => host.log.guard('A listener', emit, { table: this.name }));
    };
  }

  /** The number of rows. */
  get size(): number {
    this.#host.checkOpen();
    return this.#store.size;
  }

  /** The frozen row, or `undefined`. It reads only this process's memory. */
  get(key: RowKey): Frozen<Value> | undefined {
    const held = heldKey(this.name, key);
    const value = this.#rows.get(held);
    if (value === undefined) this.#missed(held);
    return value as Frozen<Value> | undefined;
  }

  /** Whether there is a row that has not expired. */
  has(key: RowKey): boolean {
    return this.#find(heldKey(this.name, key)) >= 0;
  }

  /** Stores a copy of `value`. It shows here at once; await `node.flush()` to know that the peers have it. */
  set(key: RowKey, value: Input<Value>, options?: RowOptions): this {
    const checked = checkTableKey(this.name, key);
    const deadline = this.#deadline('set', options);
    const host = this.#host;
    if (this.#options.key !== undefined || this.#options.schema !== undefined || this.#store.isObserved) {
      this.#write(checked, this.#encode(this.#shape.parse(checked, value)), deadline);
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
    this.#write(checkTableKey(this.name, key), undefined, 0);
    return existed;
  }

  /** Deletes every row on every node, those that this one has not heard of yet included. */
  clear(): void {
    this.#host.checkOpen();
    this.#host.replica.clear(this.#store, false);
    this.#host.notifier.drain();
  }

  /** Writes each row under its key field. Of many rows, all are written or none. */
  insert(rows: Input<Value> | readonly Input<Value>[], options?: RowOptions): void {
    const field = keyFieldOf('insert', this.name, this.#options);
    const deadline = this.#deadline('insert', options);
    const writes = Array.from(rowsAmong(field, rows), (row) => {
      const parsed = this.#shape.parseKeyed('insert', row);
      return { key: parsed.key, value: this.#encode(parsed) };
    });
    this.#host.checkOpen();
    if (writes.length > 1) this.#store.checkRoom(writes.length);
    for (const { key, value } of writes) this.#host.replica.write(this.#store, key, value, deadline);
    this.#host.notifier.drain();
  }

  /** Inserts unless this node holds the key. Two nodes can both succeed; the later write then wins. */
  insertNew(row: Input<Value>, options?: RowOptions): boolean {
    const parsed = this.#shape.parseKeyed('insertNew', row);
    const { key } = parsed;
    const value = this.#shape.encode(parsed);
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
    const checked = checkTableKey(this.name, key);
    this.#host.checkJoined('edit');
    const store = this.#store;
    const before = this.#find(checked);
    if (before < 0) return undefined;
    const stored = this.#rows.contentAt(before, checked);
    const draft = store.decoder.mutable(stored);
    edit(checked, draft);
    const value = this.#shape.encode(this.#shape.parse(checked, draft), stored);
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
    const checked = checkTableKey(this.name, key);
    this.#host.checkJoined('update');
    const store = this.#store;
    const slot = this.#find(checked);
    const deadline = slot < 0 ? this.#deadline('update', undefined) : store.deadlineAt(slot);
    const stored = slot < 0 ? undefined : this.#rows.contentAt(slot, checked);
    const copy = stored === undefined ? undefined : (store.decoder.mutable(stored) as Value);
    const next = unawaited(this.#host.log, 'The function of update', change(copy));
    checkUpdateResult(this.#host.encoder, this.name, checked, { stored, copy, result: next });
    const value = next === undefined ? undefined : this.#shape.encode(this.#shape.parse(checked, next), stored);
    if (value !== undefined || this.#find(checked) >= 0) this.#write(checked, value, deadline);
    return (value && store.decoder.frozen(value)) as Frozen<Value> | undefined;
  }

  /** Deletes the row and returns it. Two nodes can both get it. */
  take(key: RowKey): Frozen<Value> | undefined {
    this.#host.checkJoined('take');
    const held = heldKey(this.name, key);
    const slot = this.#find(held);
    if (slot < 0) return undefined;
    const value = this.#store.decoder.frozen(this.#rows.contentAt(slot, held)) as Frozen<Value>;
    this.delete(key);
    return value;
  }

  /** Deletes the rows held here that match, and returns how many. */
  matchDelete(pattern: Pattern<Value>): number {
    this.#host.checkJoined('matchDelete');
    const keys = Array.from(this.#finder.matching('matchDelete', pattern, this.#rows), ([key]) => key);
    for (const key of keys) this.#host.replica.write(this.#store, key, undefined, 0);
    this.#host.notifier.drain();
    return keys.length;
  }

  /** The keys, in the order of `entries`. */
  *keys(): IterableIterator<RowKey> {
    for (const [key] of this.#finder.all()) yield tableKeyOf(key) as RowKey;
  }

  /** The frozen rows, in the order of `entries`. */
  *values(): IterableIterator<Frozen<Value>> {
    for (const [key, slot] of this.#finder.all()) yield this.#rows.valueAt(slot, key) as Frozen<Value>;
  }

  /** Each key with its frozen row: in key order if the table is `ordered`, and else in no set order. */
  *entries(): IterableIterator<[RowKey, Frozen<Value>]> {
    for (const [key, slot] of this.#finder.all())
      yield [tableKeyOf(key) as RowKey, this.#rows.valueAt(slot, key) as Frozen<Value>];
  }

  [Symbol.iterator](): IterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** Calls `visit` with each row and its key, as a `Map` does. */
  forEach(visit: (value: Frozen<Value>, key: RowKey, table: this) => void, thisArg?: unknown): void {
    checkArgument('forEach', 'the first argument', visit, FUNCTION);
    for (const [key, value] of this.entries())
      unawaited(this.#host.log, 'The function of forEach', visit.call(thisArg, value, key, this));
  }

  /** Every row, frozen, in the order of `entries`. */
  toArray(): Frozen<Value>[] {
    return [...this.values()];
  }

  /** The rows that equal the pattern in each field that it names, as in `{ team: 'red' }`. An index spares the scan. */
  match(pattern: Pattern<Value>): Frozen<Value>[] {
    return Array.from(this.#finder.matching('match', pattern, this.#rows), ([, value]) => value as Frozen<Value>);
  }

  /** The rows that `predicate` accepts, up to `limit`. It scans the table, and must not be async. */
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

  /** How many rows match the pattern, or with none how many there are. */
  count(pattern?: Pattern<Value>): number {
    if (pattern === undefined) return this.size;
    let count = 0;
    for (const _ of this.#finder.matching('count', pattern, this.#rows)) count++;
    return count;
  }

  /** The rows from `from`, and before `to`: of the keys, or with `by` of an ordered index. */
  range(options?: RangeOptions<RowKey> | IndexRangeOptions<Value>): Frozen<Value>[] {
    const range = rangeOf(this.name, this.#options, options);
    const rows = this.#finder.range(range);
    const found: Frozen<Value>[] = [];
    for (const [key, slot] of range.limit === 0 ? [] : rows)
      if (found.push(this.#rows.valueAt(slot, key) as Frozen<Value>) === range.limit) break;
    return found;
  }

  /** The row's position in an ordered index, from 0. `undefined` if it has none. */
  rank(key: RowKey, options: RankOptions<Value>): number | undefined {
    return this.#finder.rank(checkTableKey(this.name, key), rankOptionsOf(this.name, this.#options, options));
  }

  /** Rows in key order, and a cursor for the next page, which works on any node. */
  page(options?: PageOptions): Page<Value, RowKey> {
    const pager = new Pager<Value, RowKey>(this.name, options);
    for (const [key, slot] of this.#finder.range({ from: pager.from }))
      if (!pager.add(key, () => this.#rows.valueAt(slot, key))) break;
    return pager.page;
  }

  /** The lowest key. Numbers come before strings, and those before arrays. */
  first(): RowKey | undefined {
    return this.#step(undefined, false);
  }

  /** The highest key. */
  last(): RowKey | undefined {
    return this.#step(undefined, true);
  }

  /** The lowest key above `key`, which need not be in the table. */
  next(key: RowKey): RowKey | undefined {
    return this.#step(checkTableKey(this.name, key), false);
  }

  /** The highest key below `key`, which need not be in the table. */
  prev(key: RowKey): RowKey | undefined {
    return this.#step(checkTableKey(this.name, key), true);
  }

  /** The table's size, and the options that it was opened with here. */
  info(): TableInfo {
    return infoOf(this.name, this.#options, this.size, this.#store.bytes);
  }

  /** Epoch milliseconds, or `undefined` if the row has no deadline or is absent. */
  expiresAt(key: RowKey): number | undefined {
    const slot = this.#find(heldKey(this.name, key));
    return slot < 0 ? undefined : dateOf(this.#host.replica.runtime, this.#store.deadlineAt(slot));
  }

  /** Sets the deadline to `ttlMs` from now, by default the table's. Never creates a row, or undoes a concurrent write. */
  touch(key: RowKey, ttlMs: number | undefined = this.#options.ttlMs): boolean {
    checkArgument('touch', 'ttlMs', ttlMs, TTL);
    this.#host.checkJoined('touch');
    const { replica } = this.#host;
    const slot = this.#find(heldKey(this.name, key));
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
    this.#watchers ??= new Watchers(this.#store, this.#host, this.#shape);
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
  shapeOn(host: TableHost): Shape | undefined {
    return host === this.#host ? this.#shape : undefined;
  }

  /** @internal The keys with that prefix, in order. */
  *keysUnder(prefix: readonly Key[]): Generator<RowKey, undefined> {
    for (const [key] of this.#finder.range(rangeOf(this.name, this.#options, { prefix })))
      yield tableKeyOf(key) as RowKey;
  }

  /** @internal For a hot reload. */
  reshape({ schema = this.#options.schema, upgrade = this.#options.upgrade }: TableOptions): void {
    if (String(upgrade) !== String(this.#options.upgrade))
      for (const made of [this.#upgraded, this.#finder]) made?.forget();
    Object.assign(this.#options, { schema, upgrade });
  }

  #step(key: Key | undefined, reverse: boolean): RowKey | undefined {
    const found = this.#finder.order.step(key, reverse);
    return (found && tableKeyOf(found)) as RowKey | undefined;
  }

  /** A closed node holds no rows, so a hit needs neither check. */
  #find(key: Key): number {
    const slot = this.#store.slotOf(key);
    if (slot < 0) this.#missed(key);
    return slot;
  }

  #missed(key: Key): void {
    this.#host.checkOpen();
    if (!isKey(key)) checkTableKey(this.name, key);
  }

  #encode(parsed: Parsed): Packed {
    const slot = parsed.value === parsed.given ? -1 : this.#store.slotOf(parsed.key);
    return this.#shape.encode(parsed, slot < 0 ? undefined : this.#store.contentAt(slot));
  }

  #deadline(call: string, given: RowOptions | undefined): number {
    const options = given === undefined ? undefined : rowOptionsOf(call, given);
    if (options?.ephemeral) return this.#host.ephemerals.deadline();
    return deadlineIn(this.#host.replica.runtime, options?.ttlMs ?? this.#options.ttlMs);
  }

  #write(key: Key, value: Packed | undefined, deadline: number): void {
    this.#host.checkOpen();
    this.#host.replica.write(this.#store, key, value, deadline);
    this.#host.notifier.drain();
  }
}
