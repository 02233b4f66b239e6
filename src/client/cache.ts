import { codeOf } from '../base/error.js';
import { checkArgument, checkOptions, FUNCTION, TEXT } from '../base/options.js';
import { guardedController } from '../base/signals.js';
import { wait } from '../base/wait.js';
import type { Key, Packed } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import type { CallName } from '../gateway/protocol.js';
import {
  type CacheOptions,
  type CacheWriteOptions,
  type DatedRow,
  type Deletions,
  encodingOf,
  FETCH_RULES,
  FETCH_TIMEOUT_MS,
  type FetchOptions,
  type KeyLike,
  type Loader,
  SET_RULES,
} from '../tables/cache/options.js';
import { dateOf } from '../tables/deadline.js';
import type { Frozen, Input } from '../tables/row-types.js';
import type { Connection } from './connection.js';
import type { Pending, Reply } from './pending.js';
import { scan } from './streams.js';

/** How long a loader's error is kept for the other fetches that waited for it. */
const FAILURE_MS = 10_000;

/** A cache that the members hold. It has the calls of a node's cache, each a promise. */
export class ClientCache<Value = unknown, RowKey extends Key = Key> {
  readonly name: string;
  readonly #connection: Connection;
  readonly #options: CacheOptions;
  /** By the id of its call, what a loader threw. */
  readonly #failures = new Map<number, unknown>();

  /** @internal */
  constructor(connection: Connection, name: string, options: CacheOptions) {
    this.name = name;
    this.#connection = connection;
    this.#options = options;
  }

  /** The rows on this client's member, stale ones included. */
  get size(): Promise<number> {
    return this.#result('cache.size');
  }

  /** The frozen value, or `undefined` if the member has no fresh row. */
  async get(key: RowKey): Promise<Frozen<Value> | undefined> {
    return (await this.read(key, true))?.value as Frozen<Value> | undefined;
  }

  /** Like `get`, but does not count as a use. */
  async peek(key: RowKey): Promise<Frozen<Value> | undefined> {
    return (await this.read(key, false))?.value as Frozen<Value> | undefined;
  }

  /** Does not count as a use. */
  async has(key: RowKey): Promise<boolean> {
    return (await this.#result('cache.find', checkKey(this.name, key))) !== undefined;
  }

  /** Caches a copy of `value` on every node, for `ttlMs` or else the cache's. */
  async set(key: RowKey, value: Input<Value>, options?: CacheWriteOptions): Promise<void> {
    await this.fill(key, value, undefined, options);
  }

  /** Deletes on every member. Resolves to whether this client's held the row. */
  async delete(key: RowKey): Promise<boolean> {
    return this.#result('cache.delete', checkKey(this.name, key));
  }

  /** Deletes on every member the rows that were written with this tag, or were being loaded. */
  async deleteByTag(tag: string): Promise<void> {
    checkArgument('deleteByTag', 'the tag', tag, TEXT);
    await this.#result('cache.deleteByTag', tag);
  }

  /** Deletes every row on every node. */
  clear(): Promise<void> {
    return this.#result('cache.clear');
  }

  /** When the row stops being fresh, in epoch milliseconds, or `undefined` if it has no deadline or is absent. */
  async expiresAt(key: RowKey): Promise<number | undefined> {
    const deadline = await this.#result<number | undefined>('cache.find', checkKey(this.name, key));
    return dateOf(this.#connection.clock.runtime, deadline ?? 0);
  }

  /** The keys of the cached rows. It does not count as a use. */
  async *keys(): AsyncIterableIterator<RowKey> {
    for await (const [key] of scan(this.#connection, 'keys', ['cache.scan', [this.name, this.#options, true]]))
      yield key as RowKey;
  }

  /** Does not count as a use. */
  async *entries(): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    for await (const [key, packed] of scan(this.#connection, 'entries', [
      'cache.scan',
      [this.name, this.#options, false],
    ]))
      yield [key as RowKey, this.#frozen(packed) as Frozen<Value>];
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** The row, or else what `loader` gives, which is then cached. Concurrent misses of all clients and members share one load. */
  fetch<Given extends RowKey>(
    key: Given,
    loader: (key: KeyLike<Given, RowKey>, context: { signal: AbortSignal }) => Input<Value> | PromiseLike<Input<Value>>,
    options?: FetchOptions,
  ): Promise<Frozen<Value>>;
  fetch<Given extends RowKey>(
    key: Given,
    loader: Loader<Value, KeyLike<Given, RowKey>>,
    options?: FetchOptions,
  ): Promise<Frozen<Value> | undefined>;
  async fetch(key: RowKey, loader: Loader<Value, RowKey>, options?: FetchOptions): Promise<Frozen<Value> | undefined> {
    checkArgument('fetch', 'the loader', loader, FUNCTION);
    const { signal, timeoutMs = FETCH_TIMEOUT_MS, ...given } = checkOptions('fetch', options, FETCH_RULES);
    const checked = checkKey(this.name, key) as RowKey;
    const connection = this.#connection;
    const advice = (): string => (connection.isOpen ? 'The loader is slow. Raise timeoutMs.' : connection.obstacle);
    const start = (resolve: (packed: Packed | undefined) => void, reject: (error: unknown) => void): (() => void) => {
      let loading: AbortController | undefined;
      let isOver = false;
      const pending: Pending = connection.begin(
        'cache.fetch',
        [this.name, this.#options, checked, { ...given, timeoutMs }],
        {
          onEvent: ([kind]: [string], [packed]) => {
            if (kind === 'value') resolve(packed);
            else if (kind === 'abort') loading?.abort();
            else loading = this.#load(pending, checked, loader, () => isOver);
          },
          onRepeat: () => {
            loading?.abort();
            if (isOver) connection.cancel(pending);
          },
        },
      );
      pending.reply.then(
        ({ values }) => resolve(values[0]),
        (error) => {
          loading?.abort(error);
          reject(this.#causeOf(error));
        },
      );
      // Its loader may be at work for others.
      return () => {
        isOver = true;
        if (pending.id === 0) connection.cancel(pending);
        else connection.note(pending, 'leave');
      };
    };
    return this.#frozen(await connection.finishing(wait('fetch', { timeoutMs, signal }, start, advice)));
  }

  /** @internal */
  async read(key: RowKey, use: boolean): Promise<DatedRow | undefined> {
    const { result, values } = await this.#call<[number, number] | undefined>('cache.read', [
      checkKey(this.name, key),
      use,
    ]);
    return (
      result && {
        value: this.#frozen(values[0]),
        expiresAt: dateOf(this.#connection.clock.runtime, result[0]),
        rank: result[1],
      }
    );
  }

  /** @internal */
  async fill(
    key: RowKey,
    value: Input<Value>,
    ageMs: number | undefined,
    options: CacheWriteOptions | undefined,
  ): Promise<void> {
    const checked = checkKey(this.name, key);
    const packed = this.#encode(checked, value);
    await this.#call('cache.set', [checked, { ...checkOptions('set', options, SET_RULES) }, ageMs], [packed]);
  }

  /** @internal */
  deletions(tags: readonly string[]): Promise<Deletions> {
    return this.#result('cache.deletions', tags);
  }

  /** @internal A client's bounds only ever count as those of another node. */
  bound(): boolean {
    return false;
  }

  #call<Result>(name: CallName, args: unknown[], values?: Packed[]): Promise<Reply<Result>> {
    return this.#connection.call(name, [this.name, this.#options, ...args], { values });
  }

  async #result<Result>(name: CallName, ...args: unknown[]): Promise<Result> {
    return (await this.#call<Result>(name, args)).result;
  }

  #encode(key: Key, value: unknown): Packed {
    return encodingOf(this.#options)(this.#connection.encoder, value, this.name, key);
  }

  #frozen(packed: Packed | undefined): Frozen<Value> | undefined {
    return (packed && this.#connection.decoder.frozen(packed)) as Frozen<Value> | undefined;
  }

  /** Runs the loader for the member. `isAnswered` says whether its own fetch will hear of a failure. */
  #load(pending: Pending, key: RowKey, loader: Loader<Value, RowKey>, isAnswered: () => boolean): AbortController {
    const connection = this.#connection;
    const { log } = connection.setup;
    const controller = guardedController(log);
    const { signal } = controller;
    const { id } = pending;
    const load = async (): Promise<Packed[]> => {
      const value = await loader(key, { signal });
      return value === undefined ? [] : [this.#encode(key, value)];
    };
    load().then(
      (values) => signal.aborted || connection.note(pending, 'loaded', values),
      (error) => {
        if (signal.aborted) return;
        if (isAnswered()) log.error('Could not reload a stale row', error, { table: this.name });
        this.#failures.set(id, error);
        connection.clock.runtime.after(FAILURE_MS, () => this.#failures.delete(id));
        connection.note(pending, 'failed');
      },
    );
    return controller;
  }

  #causeOf(error: Error): unknown {
    const id = codeOf(error) === 'HANDLER_FAILED' ? Number(Object(error.cause).message) : 0;
    return this.#failures.has(id) ? this.#failures.get(id) : error;
  }
}
