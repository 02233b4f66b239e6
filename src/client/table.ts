import { TablemeshError } from '../base/error.js';
import { checkArgument, checkOptions, FUNCTION, invalidOption, TTL } from '../base/options.js';
import { type TableKey, tableKeyOf } from '../codec/array-key.js';
import type { Key, Packed } from '../codec/entry.js';
import { checkTableKey, describeRow } from '../codec/key.js';
import type { Query } from '../gateway/protocol.js';
import { dateOf, type WriteOptions } from '../tables/deadline.js';
import { compilePattern, type Pattern, withoutSymbols } from '../tables/pattern.js';
import type { Frozen, Input } from '../tables/row-types.js';
import { checkUpdateResult, editorOf, selectorOf, unawaited } from '../tables/table/callbacks.js';
import {
  type IndexRangeOptions,
  infoOf,
  keyFieldOf,
  LIMIT,
  type Range,
  type RangeOptions,
  type RankOptions,
  rangeOf,
  rankOptionsOf,
  rowOptionsOf,
  rowsAmong,
  type TableInfo,
  type TableOptions,
  watchedKey,
} from '../tables/table/options.js';
import { type Page, type PageOptions, Pager } from '../tables/table/page.js';
import { type Parsed, Shape } from '../tables/table/shape.js';
import type { Change } from '../tables/table/watchers.js';
import type { Connection } from './connection.js';
import { inIndexOrder, type Row } from './index-order.js';
import { Mirror } from './mirror.js';
import { scan } from './streams.js';

type Filter = (value: unknown, key: Key) => unknown;

const KEYS_PER_DELETE = 1000;

function matchOf(call: string, pattern: unknown): Query['match'] {
  compilePattern(call, pattern);
  return withoutSymbols(pattern);
}

/** A table that the members hold. It has the calls of a node's table, each a promise, and its scans are async iterators. */
export class ClientTable<Value = unknown, RowKey extends TableKey = Key> {
  readonly name: string;
  readonly #connection: Connection;
  readonly #options: TableOptions;
  /** Those that the member searches by. It cannot run `upgrade`, so with that the search is made here, and needs no index. */
  readonly #terms: TableOptions;
  readonly #shape: Shape;
  /** By key, the last call of `update` or `edit`. They go one by one, or each would run again for every other. */
  readonly #changing = new Map<Key, Promise<unknown>>();

  /** @internal */
  constructor(connection: Connection, name: string, options: TableOptions) {
    this.name = name;
    this.#connection = connection;
    this.#options = options;
    const { key, indexes, ordered, upgrade } = options;
    this.#terms = { key, ordered, indexes: upgrade ? undefined : indexes };
    this.#shape = new Shape(name, options, connection.encoder);
  }

  /** The number of rows. */
  get size(): Promise<number> {
    return this.info().then(({ size }) => size);
  }

  /** The frozen value, or `undefined` if there is no row. */
  async get(key: RowKey): Promise<Frozen<Value> | undefined> {
    const checked = this.#key(key);
    return this.#read(checked, (await this.#connection.call('get', [this.name, checked])).values[0]);
  }

  /** Whether there is a row that has not expired. */
  async has(key: RowKey): Promise<boolean> {
    return (await this.#connection.result('find', [this.name, this.#key(key)])) !== undefined;
  }

  /** Resolves once another member holds the row too, where there is one. So does every write. */
  async set(key: RowKey, value: Input<Value>, options?: WriteOptions): Promise<void> {
    const checked = this.#key(key);
    const ttlMs = this.#ttlOf('set', options);
    await this.#set(checked, [this.#shape.parse(checked, value)], ttlMs);
  }

  /** Resolves to whether there was a row. */
  async delete(key: RowKey): Promise<boolean> {
    return this.#connection.result('remove', [this.name, this.#key(key), false]);
  }

  /** Deletes every row on every member. */
  async clear(): Promise<void> {
    await this.#connection.call('clear', [this.name]);
  }

  /** Writes each row under its key field. Of many rows, all are written or none. */
  async insert(rows: Input<Value> | readonly Input<Value>[], options?: WriteOptions): Promise<void> {
    const field = keyFieldOf('insert', this.name, this.#options);
    const ttlMs = this.#ttlOf('insert', options);
    const parsed = Array.from(rowsAmong(field, rows), (row) => this.#shape.parseKeyed('insert', row));
    await this.#set(
      parsed.map(({ key }) => key),
      parsed,
      ttlMs,
    );
  }

  /** Inserts unless the member holds the key. The clients of two members can both succeed: see `atomic.setNew`. */
  async insertNew(row: Input<Value>, options?: WriteOptions): Promise<boolean> {
    const parsed = this.#shape.parseKeyed('insertNew', row);
    return this.#swap(parsed.key, '', this.#shape.encode(parsed), this.#ttlOf('insertNew', options));
  }

  /**
   * Stores a copy of the row as `change` leaves it, and gives the new row. It never creates or deletes. `change` runs
   * here, and again if the member's row has changed meanwhile.
   */
  async edit<Result>(
    key: RowKey,
    change: (draft: Value) => Result extends PromiseLike<unknown> ? never : Result,
  ): Promise<Frozen<Value> | undefined> {
    const edit = editorOf(this.#connection.setup.log, this.name, change);
    const checked = this.#key(key);
    return this.#change('edit', checked, (draft) => {
      if (draft !== undefined) edit(checked, draft);
      return draft;
    });
  }

  /**
   * `change` gets a mutable copy, and returns the next value or `undefined` to delete. It runs here, and again if the
   * member's row has changed meanwhile. The clients of two members can overwrite each other: see `atomic.update`.
   */
  async update(
    key: RowKey,
    change: (old: Value | undefined) => Input<Value> | undefined,
  ): Promise<Frozen<Value> | undefined> {
    checkArgument('update', 'the second argument', change, FUNCTION);
    const { encoder, setup } = this.#connection;
    const checked = this.#key(key);
    return this.#change('update', checked, (copy, stored) => {
      const result = unawaited(setup.log, 'The function of update', change(copy as Value));
      checkUpdateResult(encoder, this.name, checked, { stored, copy, result });
      return result;
    });
  }

  /** Deletes the row and gives it. The clients of two members can both get it: see `atomic.take`. */
  async take(key: RowKey): Promise<Frozen<Value> | undefined> {
    const checked = this.#key(key);
    if (!this.#options.upgrade)
      return this.#read(checked, (await this.#connection.call('remove', [this.name, checked, true])).values[0]);
    // It is read first, so that a row which fails its upgrade stays.
    let taken: Packed | undefined;
    await this.#change('take', checked, (_, stored) => {
      taken = stored;
    });
    return (taken && this.#connection.decoder.frozen(taken)) as Frozen<Value> | undefined;
  }

  /** Deletes the rows that match, and gives their number. */
  async matchDelete(pattern: Pattern<Value>): Promise<number> {
    if (!this.#options.upgrade)
      return this.#connection.result('matchDelete', [this.name, this.#terms, matchOf('matchDelete', pattern)]);
    return this.#deleteEach(this.#rows('matchDelete', {}, Infinity, compilePattern('matchDelete', pattern)));
  }

  /** The keys, in the order of `entries`. */
  async *keys(): AsyncIterableIterator<RowKey> {
    for await (const [key] of this.#scan('keys', { keysOnly: true })) yield tableKeyOf(key) as RowKey;
  }

  /** The frozen rows, in the order of `entries`. */
  async *values(): AsyncIterableIterator<Frozen<Value>> {
    for await (const [, value] of this.entries()) yield value;
  }

  /** Writes may go on meanwhile. A row that stays is given once. */
  async *entries(): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    for await (const [key, packed] of this.#scan('entries', {}))
      yield [tableKeyOf(key) as RowKey, this.#read(key, packed) as Frozen<Value>];
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** Awaits `visit` for each row in turn. */
  async forEach(visit: (value: Frozen<Value>, key: RowKey, table: this) => unknown, thisArg?: unknown): Promise<void> {
    checkArgument('forEach', 'the first argument', visit, FUNCTION);
    for await (const [key, value] of this.entries()) await visit.call(thisArg, value, key, this);
  }

  /** Fetches every row. For a large table, iterate or use `page`. */
  toArray(): Promise<Frozen<Value>[]> {
    return this.#collect('toArray', {});
  }

  /** The member searches, by the table's `indexes` if it has any, and sends only the rows that match. */
  async match(pattern: Pattern<Value>): Promise<Frozen<Value>[]> {
    if (this.#options.upgrade) return this.#collect('match', {}, Infinity, compilePattern('match', pattern));
    return this.#collect('match', { match: matchOf('match', pattern) });
  }

  /** `predicate` runs here, so every row travels until `limit` have passed. */
  async select<Result>(
    predicate: (value: Frozen<Value>, key: RowKey) => Result extends PromiseLike<unknown> ? never : Result,
    options?: { limit?: number },
  ): Promise<Frozen<Value>[]> {
    const passes = selectorOf(this.#connection.setup.log, predicate);
    const { limit = Infinity } = checkOptions('select', options, { limit: LIMIT });
    return limit === 0 ? [] : this.#collect('select', {}, limit, (value, key) => passes(value, tableKeyOf(key)));
  }

  /** Of the rows that match, or with no pattern of all. */
  async count(pattern?: Pattern<Value>): Promise<number> {
    if (pattern === undefined) return this.size;
    if (this.#options.upgrade)
      return (await this.#rows('count', {}, Infinity, compilePattern('count', pattern))).length;
    return this.#connection.result('count', [this.name, this.#terms, matchOf('count', pattern)]);
  }

  /** The rows from `from`, and before `to`: of the keys, or with `by` of an ordered index. */
  async range(options?: RangeOptions<RowKey> | IndexRangeOptions<Value>): Promise<Frozen<Value>[]> {
    const range = rangeOf(this.name, this.#options, options);
    if (range.by === undefined || !this.#options.upgrade) return this.#collect('range', { ...range, sorted: true });
    return (await this.#sortedHere('range', range)).map(({ value }) => value as Frozen<Value>);
  }

  /** The row's position in an ordered index, from 0. `undefined` if it has none. */
  async rank(key: RowKey, options: RankOptions<Value>): Promise<number | undefined> {
    const { by, reverse } = rankOptionsOf(this.name, this.#options, options);
    const checked = this.#key(key);
    if (!this.#options.upgrade) return this.#connection.result('rank', [this.name, this.#terms, checked, by, reverse]);
    const rank = (await this.#sortedHere('rank', { by, reverse })).findIndex((row) => row.key === checked);
    return rank < 0 ? undefined : rank;
  }

  /** Rows in key order, and a cursor for the next page, which works on any node or client. */
  async page(options?: PageOptions): Promise<Page<Value, RowKey>> {
    const pager = new Pager<Value, RowKey>(this.name, options);
    const query = { sorted: true, from: pager.from, limit: pager.most };
    const gather = async (): Promise<Page<Value, RowKey>> => {
      for await (const [key, packed] of this.#scan('page', query, 'collect'))
        if (!pager.add(key, () => this.#read(key, packed))) break;
      return pager.page;
    };
    return this.#connection.finishing(gather());
  }

  /** The lowest key. Numbers come before strings, and those before arrays. */
  async first(): Promise<RowKey | undefined> {
    return this.#step(undefined, false);
  }

  /** The highest key. */
  async last(): Promise<RowKey | undefined> {
    return this.#step(undefined, true);
  }

  /** The lowest key above `key`, which need not be in the table. */
  async next(key: RowKey): Promise<RowKey | undefined> {
    return this.#step(this.#key(key), false);
  }

  /** The highest key below `key`, which need not be in the table. */
  async prev(key: RowKey): Promise<RowKey | undefined> {
    return this.#step(this.#key(key), true);
  }

  /** The table's size, and the options that it was opened with here. */
  async info(): Promise<TableInfo> {
    return infoOf(this.name, this.#options, ...(await this.#connection.result<[number, number]>('info', [this.name])));
  }

  /** Epoch milliseconds, or `undefined` if the row has no deadline or is absent. */
  async expiresAt(key: RowKey): Promise<number | undefined> {
    const deadline = await this.#connection.result<number | undefined>('find', [this.name, this.#key(key)]);
    return dateOf(this.#connection.clock.runtime, deadline ?? 0);
  }

  /** Sets the deadline to `ttlMs` from now, by default the table's. Never creates a row, or undoes a concurrent write. */
  async touch(key: RowKey, ttlMs: number | undefined = this.#options.ttlMs): Promise<boolean> {
    checkArgument('touch', 'ttlMs', ttlMs, TTL);
    return this.#connection.result('touch', [this.name, this.#key(key), ttlMs]);
  }

  /**
   * Calls `listener` after each change, and resolves to a function that stops it. To miss none when its member
   * changes, it mirrors the rows that it watches: give `key` for just one.
   */
  async watch(listener: (change: Change<Value, RowKey>) => unknown, options?: { key?: RowKey }): Promise<() => void> {
    const mirror = await Mirror.open<Value, RowKey>(
      this.#connection,
      this.name,
      () => this.#shape,
      watchedKey(listener, options),
      listener,
    );
    return () => mirror.close();
  }

  /** @internal `undefined` if it is another client's. */
  shapeOn(connection: Connection): Shape | undefined {
    return connection === this.#connection ? this.#shape : undefined;
  }

  /** @internal The keys with that prefix, in order. */
  async keysUnder(prefix: readonly Key[], limit?: number): Promise<RowKey[]> {
    return (await this.#under(prefix, limit)).map(({ key }) => tableKeyOf(key) as RowKey);
  }

  /** @internal */
  deleteUnder(prefix: readonly Key[]): Promise<number> {
    return this.#deleteEach(this.#under(prefix));
  }

  #under(prefix: readonly Key[], limit?: number): Promise<Row[]> {
    return this.#rows('get', { ...rangeOf(this.name, this.#options, { prefix, limit }), sorted: true, keysOnly: true });
  }

  #key(key: TableKey): Key {
    return checkTableKey(this.name, key);
  }

  #ttlOf(call: string, options: WriteOptions | undefined): number | undefined {
    const { ephemeral, ttlMs = this.#options.ttlMs } = options === undefined ? {} : rowOptionsOf(call, options);
    if (!ephemeral) return ttlMs;
    throw invalidOption(
      `${call}: an ephemeral row ends with a member, which createNode makes. Give a client's row ttlMs.`,
    );
  }

  /** If the schema stripped fields, the member gets those too, and keeps the ones that its row has. */
  #set(keys: Key | Key[], rows: readonly Parsed[], ttlMs: number | undefined): Promise<unknown> {
    const values = rows.map((row) => this.#shape.encode(row));
    const whole = this.#options.schema ? rows.map((row, at) => this.#shape.unstripped(row) ?? values[at]) : values;
    const isStripped = whole.some((packed, at) => packed !== values[at]);
    return this.#connection.call('set', [this.name, keys, ttlMs], {
      values: isStripped ? [...values, ...whole] : values,
    });
  }

  #read(key: Key, stored: Packed | undefined): Frozen<Value> | undefined {
    return (stored && this.#connection.decoder.frozen(this.#shape.upgraded(key, stored))) as Frozen<Value> | undefined;
  }

  async #step(key: Key | undefined, reverse: boolean): Promise<RowKey | undefined> {
    const found = await this.#connection.result<Key | undefined>('step', [this.name, this.#terms, key, reverse]);
    return (found && tableKeyOf(found)) as RowKey | undefined;
  }

  #scan(call: string, query: Query, name: 'scan' | 'collect' = 'scan'): AsyncGenerator<[Key, Packed], undefined> {
    const isByKey = query.by === undefined && (query.sorted || this.#options.ordered);
    const order = isByKey ? (query.reverse ? -1 : 1) : 0;
    return scan(this.#connection, call, [name, [this.name, this.#terms, query]], order);
  }

  #rows(call: string, query: Query, limit = query.limit, passes?: Filter): Promise<Row[]> {
    const collect = async (): Promise<Row[]> => {
      const found: Row[] = [];
      for await (const [key, packed] of this.#scan(call, query, 'collect')) {
        const value = this.#read(key, packed);
        if ((!passes || passes(value, key)) && found.push({ key, value }) === limit) break;
      }
      return found;
    };
    return this.#connection.finishing(collect());
  }

  async #collect(call: string, query: Query, limit = query.limit, passes?: Filter): Promise<Frozen<Value>[]> {
    return (await this.#rows(call, query, limit, passes)).map(({ value }) => value as Frozen<Value>);
  }

  async #sortedHere(call: string, range: Range): Promise<Row[]> {
    return inIndexOrder(await this.#rows(call, {}), range);
  }

  #deleteEach(found: Promise<Row[]>): Promise<number> {
    const deleted = async (): Promise<number> => {
      const keys = (await found).map(({ key }) => key);
      for (let at = 0; at < keys.length; at += KEYS_PER_DELETE)
        await this.#connection.call('deleteEach', [this.name, keys.slice(at, at + KEYS_PER_DELETE)]);
      return keys.length;
    };
    return this.#connection.finishing(deleted());
  }

  #swap(key: Key, version: string, value: Packed | undefined, ttlMs: number | undefined): Promise<boolean> {
    return this.#connection.result('swap', [this.name, key, version, ttlMs], {
      values: value === undefined ? [] : [value],
    });
  }

  async #change(
    call: string,
    key: Key,
    next: (copy: unknown, stored: Packed | undefined) => unknown,
  ): Promise<Frozen<Value> | undefined> {
    const connection = this.#connection;
    const attempts = async (): Promise<Frozen<Value> | undefined> => {
      for (const endsAt = performance.now() + connection.setup.timeoutMs; performance.now() < endsAt; ) {
        const { result: version, values } = await connection.call<string>('get', [this.name, key, true]);
        const stored = this.#shape.upgraded(key, values[0] as Packed | undefined);
        const result = next(stored && connection.decoder.mutable(stored), stored);
        const value = result === undefined ? undefined : this.#shape.encode(this.#shape.parse(key, result), stored);
        if ((!value && !version) || (await this.#swap(key, version, value, this.#options.ttlMs)))
          return (value && connection.decoder.frozen(value)) as Frozen<Value> | undefined;
      }
      const row = describeRow(this.name, key);
      throw new TablemeshError(
        'VERSION_CONFLICT',
        `Others kept changing ${row} until ${call} timed out. It changed nothing.`,
      );
    };
    const turn = this.#changing.get(key)?.then(attempts, attempts) ?? attempts();
    this.#changing.set(key, turn);
    return connection.finishing(turn).finally(() => this.#changing.get(key) === turn && this.#changing.delete(key));
  }
}
