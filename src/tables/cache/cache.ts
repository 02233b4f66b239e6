import { codeOf } from '../../base/error.js';
import { checkArgument, checkOptions, FUNCTION, TEXT } from '../../base/options.js';
import { backoffMs } from '../../base/runtime.js';
import { wait } from '../../base/wait.js';
import { isKey, type Key, type Packed } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
import { STAMPS_PER_MS } from '../../codec/records.js';
import { dateOf, deadlineIn } from '../deadline.js';
import type { TableHost } from '../host.js';
import type { Frozen, Input } from '../row-types.js';
import { boundsOf, isStated } from './bounds.js';
import { Flights, type Load, type Loads, loadedEntry } from './flights.js';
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
} from './options.js';
import type { CacheStore } from './store.js';
import { deleteTag, numbersOf, TagNumbers } from './tags.js';

/** For a fetch whose loader runs in a client. */
interface Fetcher {
  /** A loader's failure reaches only the fetches of the same owner. Others load in their turn. */
  readonly owner: object;
  /** The fetch is answered with a stale row, and its loader may be called until `done`. */
  reloading(done: Promise<void>): void;
}

/** The first and the longest pause after a reload that came to nothing. */
const BACKOFF_MS = [1000, 30_000] as const;

/** A replicated table with a bound. Each node evicts for itself what it used longest ago. */
export class Cache<Value = unknown, RowKey extends Key = Key> {
  readonly name: string;
  readonly #store: CacheStore;
  readonly #host: TableHost;
  readonly #options: CacheOptions;
  readonly #loads: Loads;
  readonly #flights: Flights;
  readonly #tagNumbers = new TagNumbers();

  /** @internal */
  constructor(store: CacheStore, host: TableHost, loads: Loads, options: CacheOptions) {
    this.name = store.head.name;
    this.#store = store;
    this.#host = host;
    this.#loads = loads;
    this.#flights = loads.flights.get(store) ?? new Flights(store, host, loads);
    loads.flights.set(store, this.#flights);
    this.#options = options;
  }

  /** The rows on this node, stale ones included. */
  get size(): number {
    this.#host.checkOpen();
    return this.#store.size;
  }

  /** The frozen row, or `undefined` if it is absent or stale. It counts as a use. */
  get(key: RowKey): Frozen<Value> | undefined {
    const store = this.#store;
    const value = store.get(key, this.#options.staleMs);
    if (value === undefined) {
      this.#missed(key);
      store.counts.misses++;
      return undefined;
    }
    store.counts.hits++;
    store.use(key);
    return value as Frozen<Value>;
  }

  /** Like `get`, but does not count as a use. */
  peek(key: RowKey): Frozen<Value> | undefined {
    const slot = this.#fresh(key);
    return slot < 0 ? undefined : (this.#store.peekAt(slot) as Frozen<Value>);
  }

  /** Does not count as a use. */
  has(key: RowKey): boolean {
    return this.#fresh(key) >= 0;
  }

  /** Caches a copy of `value` on every node, for `ttlMs` or else the cache's. */
  set(key: RowKey, value: Input<Value>, options?: CacheWriteOptions): this {
    const checked = checkKey(this.name, key);
    const packed = this.#encode(checked, value);
    const given = options === undefined ? undefined : checkOptions('set', options, SET_RULES);
    const deadline = this.#deadline(given?.ttlMs ?? this.#options.ttlMs);
    this.#host.checkOpen();
    this.#host.replica.write(
      this.#store,
      checked,
      packed,
      deadline,
      given?.tags?.length ? numbersOf(given.tags) : undefined,
    );
    return this;
  }

  /** Deletes on every node, whether or not this one holds the row. Returns whether it did. */
  delete(key: RowKey): boolean {
    const existed = this.has(key);
    this.#host.checkOpen();
    this.#host.replica.write(this.#store, checkKey(this.name, key), undefined, 0);
    return existed;
  }

  /** Deletes on every node the rows that were written with this tag, or were being loaded. */
  deleteByTag(tag: string): void {
    checkArgument('deleteByTag', 'the tag', tag, TEXT);
    this.#host.checkOpen();
    deleteTag(this.#host, this.#store, tag);
  }

  /** Deletes every row on every node. */
  clear(): void {
    this.#host.checkOpen();
    this.#host.replica.clear(this.#store, false);
  }

  /** When the row stops being fresh, in epoch milliseconds, or `undefined` if it has no deadline or is absent. */
  expiresAt(key: RowKey): number | undefined {
    const slot = this.#fresh(key);
    return slot < 0 ? undefined : this.#dateAt(slot);
  }

  /** The keys of the cached rows. It does not count as a use. */
  *keys(): IterableIterator<RowKey> {
    this.#host.checkOpen();
    for (const key of this.#store.rows.keys()) if (this.#fresh(key) >= 0) yield key as RowKey;
  }

  /** Does not count as a use. */
  *entries(): IterableIterator<[RowKey, Frozen<Value>]> {
    for (const key of this.keys()) {
      const value = this.peek(key);
      if (value !== undefined) yield [key, value];
    }
  }

  [Symbol.iterator](): IterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** The row, or else what `loader` gives, which is then cached. Concurrent misses on all nodes share one load. */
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
  fetch(key: RowKey, loader: Loader<Value, RowKey>, options?: FetchOptions): Promise<Frozen<Value> | undefined> {
    return this.fetchFor(undefined, key, loader, options);
  }

  /** @internal */
  async fetchFor(
    fetcher: Fetcher | undefined,
    key: RowKey,
    loader: Loader<Value, RowKey>,
    options?: FetchOptions,
  ): Promise<Frozen<Value> | undefined> {
    checkArgument('fetch', 'the loader', loader, FUNCTION);
    const {
      ttlMs = this.#options.ttlMs,
      timeoutMs: givenMs,
      signal,
      tags,
    } = checkOptions('fetch', options, FETCH_RULES);
    const checked = checkKey(this.name, key) as RowKey;
    const catchingUp = this.#loads.waits.current(givenMs === undefined ? undefined : { timeoutMs: givenMs });
    const waitedMs = catchingUp ? await this.#timed(catchingUp, signal) : 0;
    const store = this.#store;
    // The row may have been cached with fewer tags than this call names.
    const isDeleted = tags !== undefined && this.#predates(checked, tags);
    if (isDeleted) store.counts.misses++;
    const fresh = isDeleted ? undefined : this.get(checked);
    if (fresh !== undefined) return fresh;

    const timeoutMs = givenMs === undefined ? FETCH_TIMEOUT_MS : Math.max(1, givenMs - waitedMs);
    const load: Load = {
      tags: this.#tagNumbers.of(tags ?? []),
      lifeMs: Math.max(timeoutMs, FETCH_TIMEOUT_MS),
      staleMs: this.#options.staleMs ?? 0,
      peerWaitMs: this.#options.peerWaitMs,
      owner: fetcher?.owner,
      run: async (signal) => {
        const value = await loader(checked, { signal });
        if (value === undefined) return undefined;
        return { value: this.#encode(checked, value), deadline: this.#deadline(ttlMs) };
      },
    };
    const stale = isDeleted ? -1 : store.slotOf(checked);
    if (stale < 0) {
      const packed = await this.#flights.join(checked, load, { timeoutMs, signal });
      return (packed && store.decoder.frozen(packed)) as Frozen<Value> | undefined;
    }
    const value = store.valueAt(stale) as Frozen<Value>;
    store.use(checked);
    const mayReload = (store.backoffs.get(stale)?.until ?? 0) <= this.#host.replica.runtime.now();
    if (!mayReload || this.#flights.has(checked, load)) return value;
    const done = this.#reload(checked, store.rankAt(stale), load, timeoutMs);
    fetcher?.reloading(done);
    return value;
  }

  /** @internal Like `set`, for a value whose making began `ageMs` ago. It loses to what came since, as a load does. */
  fill(key: RowKey, value: Input<Value>, ageMs: number, options: CacheWriteOptions): void {
    const { replica } = this.#host;
    const { ttlMs, tags } = checkOptions('set', options, SET_RULES);
    const packed = this.#encode(key, value);
    this.#host.checkOpen();
    const rank = Math.max(1, replica.clock.next() - Math.ceil(Math.max(0, ageMs) * STAMPS_PER_MS));
    replica.offer(this.#store, loadedEntry(replica, key, packed, this.#deadline(ttlMs), numbersOf(tags), rank));
  }

  /** @internal Like `get`, or with no `use` like `peek`. */
  read(key: RowKey, use: boolean): DatedRow | undefined {
    const value = use ? this.get(key) : this.peek(key);
    const slot = value === undefined ? -1 : (this.#store.rows.get(key) as number);
    return slot < 0 ? undefined : { value, expiresAt: this.#dateAt(slot), rank: this.#store.rankAt(slot) };
  }

  /** @internal */
  deletions(tags: readonly string[]): Deletions {
    const { companion } = this.#store;
    const stamps = tags.map((tag) => companion?.lastDelete(this.#tagNumbers.of([tag])) ?? 0);
    return { stamps, now: this.#host.replica.clock.next() };
  }

  /** @internal Gives these bounds to a cache that was opened with none. Returns whether it now has them. */
  bound(given: Pick<CacheOptions, 'max' | 'maxBytes'>): boolean {
    const store = this.#store;
    const bounds = boundsOf(given);
    if (!isStated(store.head)) store.open(bounds);
    return store.head.max === bounds?.max && store.head.maxBytes === bounds.maxBytes;
  }

  /** Whether one of these tags, which the row need not have, was deleted after the row was written. */
  #predates(key: RowKey, tags: readonly string[]): boolean {
    const store = this.#store;
    const deletedAt = store.companion?.lastDelete(this.#tagNumbers.of(tags)) ?? 0;
    const slot = deletedAt === 0 ? -1 : store.slotOf(key);
    return slot >= 0 && store.rankAt(slot) < deletedAt;
  }

  #dateAt(slot: number): number | undefined {
    const deadline = this.#store.deadlineAt(slot);
    return dateOf(this.#host.replica.runtime, deadline && deadline - (this.#options.staleMs ?? 0));
  }

  /** Gives the milliseconds that it took. */
  async #timed(catchingUp: Promise<void>, signal: AbortSignal | undefined): Promise<number> {
    const { runtime } = this.#host.replica;
    const startedAt = runtime.monotonic();
    // Also where the signal has aborted already, and nobody is left to hear of it.
    catchingUp.catch(() => {});
    await wait<void>('fetch', { signal }, (resolve, reject) => void catchingUp.then(resolve, reject));
    return Math.floor(runtime.monotonic() - startedAt);
  }

  /** In the background. If that leaves the stale row of `rank` in place, the next reload has to wait. Never rejects. */
  async #reload(key: Key, rank: number, load: Load, timeoutMs: number): Promise<void> {
    const store = this.#store;
    const { runtime } = this.#host.replica;
    try {
      await this.#flights.join(key, load, { timeoutMs });
    } catch (error) {
      if (codeOf(error) !== 'CLOSED') this.#host.log.error('Could not reload a stale row', error, { table: this.name });
    }
    const slot = store.slotOf(key);
    if (slot < 0 || store.rankAt(slot) !== rank) return;
    const failures = store.backoffs.get(slot)?.failures ?? 0;
    const until = runtime.now() + backoffMs(runtime, failures, ...BACKOFF_MS);
    store.backoffs.set(slot, { failures: failures + 1, until });
  }

  #fresh(key: Key): number {
    const slot = this.#store.slotOf(key);
    if (slot < 0) {
      this.#missed(key);
      return -1;
    }
    const { staleMs } = this.#options;
    return staleMs && this.#store.isDue(slot, this.#host.replica.runtime.now() + staleMs) ? -1 : slot;
  }

  #missed(key: Key): void {
    this.#host.checkOpen();
    if (!isKey(key)) checkKey(this.name, key);
  }

  #encode(key: Key, value: unknown): Packed {
    return encodingOf(this.#options)(this.#host.encoder, value, this.name, key);
  }

  #deadline(ttlMs: number | undefined): number {
    return deadlineIn(this.#host.replica.runtime, ttlMs && ttlMs + (this.#options.staleMs ?? 0));
  }
}
