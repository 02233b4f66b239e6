import { TablemeshError } from '../base/error.js';
import { checkArgument, checkOptions, FUNCTION, TTL } from '../base/options.js';
import type { Key, Packed } from '../codec/entry.js';
import { checkKey, describeRow } from '../codec/key.js';
import type { Query } from '../gateway/protocol.js';
import { dateOf, ttlOf, type WriteOptions } from '../tables/deadline.js';
import { compilePattern, type Pattern, withoutSymbols } from '../tables/pattern.js';
import type { Frozen, Input } from '../tables/row-types.js';
import { checkUpdateResult, editorOf, selectorOf, unawaited } from '../tables/table/callbacks.js';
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
} from '../tables/table/options.js';
import { type Page, type PageOptions, Pager } from '../tables/table/page.js';
import type { Change } from '../tables/table/watchers.js';
import type { Connection } from './connection.js';
import { Mirror } from './mirror.js';
import { scan } from './streams.js';

function matchOf(call: string, pattern: unknown): Query['match'] {
  compilePattern(call, pattern);
  return withoutSymbols(pattern);
}

/** A table that the members hold. It has the calls of a node's table, each a promise, and its scans are async iterators. */
export class ClientTable<Value = unknown, RowKey extends Key = Key> {
  readonly name: string;
  readonly #connection: Connection;
  readonly #options: TableOptions;
  /** By key, the last call of `update` or `edit`. They go one by one, or each would run again for every other. */
  readonly #changing = new Map<Key, Promise<unknown>>();

  /** @internal */
  constructor(connection: Connection, name: string, options: TableOptions) {
    this.name = name;
    this.#connection = connection;
    this.#options = options;
  }

  /** The number of rows. */
  get size(): Promise<number> {
    return this.info().then(({ size }) => size);
  }

  /** The frozen value, or `undefined` if there is no row. */
  async get(key: RowKey): Promise<Frozen<Value> | undefined> {
    return this.#frozen((await this.#connection.call('get', [this.name, this.#key(key)])).values[0]);
  }

  async has(key: RowKey): Promise<boolean> {
    return (await this.#connection.result('find', [this.name, this.#key(key)])) !== undefined;
  }

  /** Resolves once another member holds the row too, where there is one. So does every write. */
  async set(key: RowKey, value: Input<Value>, options?: WriteOptions): Promise<void> {
    const checked = this.#key(key);
    const ttlMs = ttlOf('set', options, this.#options.ttlMs);
    await this.#connection.call('set', [this.name, checked, ttlMs], { values: [this.#encode(checked, value)] });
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
    const ttlMs = ttlOf('insert', options, this.#options.ttlMs);
    const given = [...rowsAmong(field, rows)];
    const keys = given.map((row) => keyOf(this.name, field, row));
    const values = given.map((row, at) => this.#encode(keys[at], row));
    await this.#connection.call('set', [this.name, keys, ttlMs], { values });
  }

  /** Inserts unless the member holds the key. The clients of two members can both succeed: see `atomic.setNew`. */
  async insertNew(row: Input<Value>, options?: WriteOptions): Promise<boolean> {
    const key = keyOf(this.name, keyFieldOf('insertNew', this.name, this.#options), row);
    return this.#swap(key, '', this.#encode(key, row), ttlOf('insertNew', options, this.#options.ttlMs));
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
    return this.#frozen((await this.#connection.call('remove', [this.name, this.#key(key), true])).values[0]);
  }

  /** Deletes the rows that match, and gives their number. */
  async matchDelete(pattern: Pattern<Value>): Promise<number> {
    return this.#connection.result('matchDelete', [this.name, this.#options, matchOf('matchDelete', pattern)]);
  }

  async *keys(): AsyncIterableIterator<RowKey> {
    for await (const [key] of this.#scan('keys', { keysOnly: true })) yield key as RowKey;
  }

  async *values(): AsyncIterableIterator<Frozen<Value>> {
    for await (const [, value] of this.entries()) yield value;
  }

  /** Writes may go on meanwhile. A row that stays is given once. */
  async *entries(): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    for await (const [key, packed] of this.#scan('entries', {}))
      yield [key as RowKey, this.#frozen(packed) as Frozen<Value>];
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** Awaits `visit` for each row in turn. */
  async forEach(visit: (value: Frozen<Value>, key: RowKey, table: this) => unknown, thisArg?: unknown): Promise<void> {
    checkArgument('forEach', 'the first argument', visit, FUNCTION);
    for await (const [key, value] of this.entries()) await visit.call(thisArg, value, key, this);
  }

  toArray(): Promise<Frozen<Value>[]> {
    return this.#collect('toArray', {});
  }

  /** The member searches, by the table's `indexes` if it has any, and sends only the rows that match. */
  async match(pattern: Pattern<Value>): Promise<Frozen<Value>[]> {
    return this.#collect('match', { match: matchOf('match', pattern) });
  }

  /** `predicate` runs here, so every row travels until `limit` have passed. */
  async select<Result>(
    predicate: (value: Frozen<Value>, key: RowKey) => Result extends PromiseLike<unknown> ? never : Result,
    options?: { limit?: number },
  ): Promise<Frozen<Value>[]> {
    const passes = selectorOf(this.#connection.setup.log, predicate);
    const { limit = Infinity } = checkOptions('select', options, { limit: LIMIT });
    return limit === 0 ? [] : this.#collect('select', {}, limit, passes);
  }

  /** Of the rows that match, or with no pattern of all. */
  async count(pattern?: Pattern<Value>): Promise<number> {
    if (pattern === undefined) return this.size;
    return this.#connection.result('count', [this.name, this.#options, matchOf('count', pattern)]);
  }

  /** The rows from `from`, and before `to`: of the keys, or with `by` of an ordered index. */
  async range(options?: RangeOptions<RowKey> | IndexRangeOptions<Value>): Promise<Frozen<Value>[]> {
    return this.#collect('range', { ...rangeOf(this.name, this.#options, options) });
  }

  /** The row's position in an ordered index, from 0. `undefined` if it has none. */
  async rank(key: RowKey, options: RankOptions<Value>): Promise<number | undefined> {
    const { by, reverse } = rankOptionsOf(this.name, this.#options, options);
    return this.#connection.result('rank', [this.name, this.#options, this.#key(key), by, reverse]);
  }

  /** Rows in key order, and a cursor for the next page, which works on any node or client. */
  async page(options?: PageOptions): Promise<Page<Value, RowKey>> {
    const pager = new Pager<Value, RowKey>(this.name, options);
    const query = { sorted: true, from: pager.from, limit: pager.most };
    await this.#collect('page', query, 1, (value, key) => !pager.add(key, value));
    return pager.page;
  }

  /** The lowest key. Numbers come before strings. */
  async first(): Promise<RowKey | undefined> {
    return this.#step(undefined, false);
  }

  async last(): Promise<RowKey | undefined> {
    return this.#step(undefined, true);
  }

  /** The lowest key above `key`, which need not be in the table. */
  async next(key: RowKey): Promise<RowKey | undefined> {
    return this.#step(this.#key(key), false);
  }

  async prev(key: RowKey): Promise<RowKey | undefined> {
    return this.#step(this.#key(key), true);
  }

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
      watchedKey(listener, options),
      listener,
    );
    return () => mirror.close();
  }

  /** @internal `undefined` if it is another client's. */
  optionsOn(connection: Connection): TableOptions | undefined {
    return connection === this.#connection ? this.#options : undefined;
  }

  #key(key: Key): Key {
    return checkKey(this.name, key);
  }

  #encode(key: Key, value: unknown): Packed {
    const packed = this.#connection.encoder.encode(value, this.name, key);
    if (this.#options.key !== undefined) checkKeyField(this.name, this.#options.key, value, key);
    return packed;
  }

  #frozen(packed: Packed | undefined): Frozen<Value> | undefined {
    return (packed && this.#connection.decoder.frozen(packed)) as Frozen<Value> | undefined;
  }

  #step(key: Key | undefined, reverse: boolean): Promise<RowKey | undefined> {
    return this.#connection.result('step', [this.name, this.#options, key, reverse]);
  }

  #scan(call: string, query: Query, name: 'scan' | 'collect' = 'scan'): AsyncGenerator<[Key, Packed], undefined> {
    const isByKey = query.by === undefined && (query.sorted || this.#options.ordered);
    const order = isByKey ? (query.reverse ? -1 : 1) : 0;
    return scan(this.#connection, call, [name, [this.name, this.#options, query]], order);
  }

  #collect(
    call: string,
    query: Query,
    limit = query.limit,
    passes?: (value: Frozen<Value>, key: RowKey) => unknown,
  ): Promise<Frozen<Value>[]> {
    const collect = async (): Promise<Frozen<Value>[]> => {
      const found: Frozen<Value>[] = [];
      for await (const [key, packed] of this.#scan(call, query, 'collect')) {
        const value = this.#frozen(packed) as Frozen<Value>;
        if ((!passes || passes(value, key as RowKey)) && found.push(value) === limit) break;
      }
      return found;
    };
    return this.#connection.finishing(collect());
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
        const result = next(values[0] && connection.decoder.mutable(values[0]), values[0]);
        const value = result === undefined ? undefined : this.#encode(key, result);
        if ((!value && !version) || (await this.#swap(key, version, value, this.#options.ttlMs)))
          return this.#frozen(value);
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
