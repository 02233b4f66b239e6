import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  DURATION,
  either,
  FUNCTION,
  type Rules,
  rule,
  TEXT,
  TTL,
  wholeNumber,
} from '../../base/options.js';
import { backoffMs } from '../../base/runtime.js';
import { WAIT_RULES, type WaitOptions, wait } from '../../base/wait.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkKey, describeRow, isKey } from '../../codec/key.js';
import { STAMPS_PER_MS } from '../../codec/records.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';
import { dateOf, deadlineIn, type WriteOptions } from '../deadline.js';
import type { TableHost } from '../host.js';
import type { Frozen, Input } from '../row-types.js';
import { type Bounds, isStated, statedBounds } from './bounds.js';
import { Flights, type Load, type Loads, loadedEntry } from './flights.js';
import type { CacheStore } from './store.js';
import { deleteTag, numbersOf, TAGS, TagNumbers } from './tags.js';

export interface CacheOptions {
  /** The most rows that this node keeps. With neither bound, what another node stated, or else 10,000. */
  max?: number;
  /** The most bytes that this node keeps: of keys, encoded values, and what each row costs beside them. */
  maxBytes?: number;
  /** The default for writes. */
  ttlMs?: number;
  /** For this long after its `ttlMs`, `fetch` still answers with a row while it loads it again. Use one value on all nodes. */
  staleMs?: number;
  /** How long `fetch` waits for another node's load before it loads here. Default: while that load goes on. */
  peerWaitMs?: number;
  /** Store what `JSON.stringify` keeps of a value, such as an ORM's document. Dates then read back as strings. */
  json?: boolean;
}

export interface CacheWriteOptions extends WriteOptions {
  /** `deleteByTag` with any of these removes the row. */
  tags?: readonly string[];
}

export interface FetchOptions extends WaitOptions, CacheWriteOptions {}

/** `signal` aborts when nobody waits for the result any more. A result of `undefined` is not cached. */
export type Loader<Value, RowKey extends Key = Key> = (
  key: RowKey,
  context: { signal: AbortSignal },
) => Input<Value> | undefined | PromiseLike<Input<Value> | undefined>;

/** The keys of a cache that are of the same kind as the one given. Not its literal type, which a loader could compare with no other. */
type KeyLike<Given, RowKey extends Key> = RowKey & (Given extends string ? string : number);

export const CACHE_RULES: Rules<CacheOptions> = {
  max: either(
    wholeNumber(1),
    rule('Infinity', (value) => value === Infinity),
  ),
  maxBytes: wholeNumber(1),
  ttlMs: TTL,
  staleMs: wholeNumber(0),
  peerWaitMs: DURATION,
  json: BOOLEAN,
};
const SET_RULES: Rules<CacheWriteOptions> = { ttlMs: TTL, tags: TAGS };
const FETCH_RULES: Rules<FetchOptions> = { ...WAIT_RULES, ...SET_RULES };
const FETCH_TIMEOUT_MS = 30_000;
/** The first and the longest pause after a reload that came to nothing. */
const BACKOFF_MS = [1000, 30_000] as const;

function boundsOf({ max, maxBytes }: Pick<CacheOptions, 'max' | 'maxBytes'>): Bounds | undefined {
  return max === undefined && maxBytes === undefined ? undefined : statedBounds(max, maxBytes);
}

/** As a table would, but a refusal names the `json` option, in the caches that users open themselves. */
function encodePlain(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  try {
    return encoder.encode(value, cache, key);
  } catch (error) {
    if (codeOf(error) !== 'INVALID_VALUE' || value === undefined || cache.startsWith(RESERVED)) throw error;
    const advice = 'To store what JSON.stringify keeps of it, open the cache with { json: true }.';
    throw new TablemeshError('INVALID_VALUE', `${messageOf(error)} ${advice}`);
  }
}

function encodeAsJson(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  const refusal = (reason: string, options?: { cause: unknown }) =>
    new TablemeshError('INVALID_VALUE', `Cannot store ${describeRow(cache, key)}: ${reason}.`, options);
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (cause) {
    throw refusal('JSON.stringify failed on it. Look for a cycle, a bigint, or a toJSON that throws', { cause });
  }
  if (text === undefined) throw refusal('JSON.stringify keeps nothing of it. Store null, or delete the row');
  return encoder.encode(JSON.parse(text), cache, key);
}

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
    this.#flights = new Flights(store, host, loads, options);
    this.#options = options;
    store.open(boundsOf(options));
  }

  /** The rows on this node, stale ones included. */
  get size(): number {
    this.#host.checkOpen();
    return this.#store.size;
  }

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

  clear(): void {
    this.#host.checkOpen();
    this.#host.replica.clear(this.#store, false);
  }

  /** When the row stops being fresh, in epoch milliseconds, or `undefined` if it has no deadline or is absent. */
  expiresAt(key: RowKey): number | undefined {
    const slot = this.#fresh(key);
    const deadline = slot < 0 ? 0 : this.#store.deadlineAt(slot);
    return dateOf(this.#host.replica.runtime, deadline && deadline - (this.#options.staleMs ?? 0));
  }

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
  async fetch(key: RowKey, loader: Loader<Value, RowKey>, options?: FetchOptions): Promise<Frozen<Value> | undefined> {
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
    const isDeleted = tags !== undefined && this.predates(checked, tags);
    if (isDeleted) store.counts.misses++;
    const fresh = isDeleted ? undefined : this.get(checked);
    if (fresh !== undefined) return fresh;

    const timeoutMs = givenMs === undefined ? FETCH_TIMEOUT_MS : Math.max(1, givenMs - waitedMs);
    const load: Load = {
      tags: this.#tagNumbers.of(tags ?? []),
      lifeMs: Math.max(timeoutMs, FETCH_TIMEOUT_MS),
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
    if (mayReload && !this.#flights.has(checked, load)) this.#reload(checked, store.rankAt(stale), load, timeoutMs);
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

  /** @internal Whether one of these tags, which the row need not have, was deleted after the row was written. */
  predates(key: RowKey, tags: readonly string[]): boolean {
    const store = this.#store;
    const deletedAt = store.companion?.lastDelete(this.#tagNumbers.of(tags)) ?? 0;
    const slot = deletedAt === 0 ? -1 : store.slotOf(key);
    return slot >= 0 && store.rankAt(slot) < deletedAt;
  }

  /** @internal Gives these bounds to a cache that was opened with none. Returns whether it now has them. */
  bound(given: Pick<CacheOptions, 'max' | 'maxBytes'>): boolean {
    const store = this.#store;
    const bounds = boundsOf(given);
    if (!isStated(store.head)) store.open(bounds);
    return store.head.max === bounds?.max && store.head.maxBytes === bounds.maxBytes;
  }

  /** @internal How long ago one of these tags was last deleted, or `Infinity`. */
  msSinceDelete(tags: readonly string[]): number {
    const stamp = this.#store.companion ? this.#store.lastDelete(numbersOf(tags)) : 0;
    return stamp === 0 ? Infinity : (this.#host.replica.clock.next() - stamp) / STAMPS_PER_MS;
  }

  /** @internal */
  abortLoads(): void {
    this.#flights.close();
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
    return (this.#options.json ? encodeAsJson : encodePlain)(this.#host.encoder, value, this.name, key);
  }

  #deadline(ttlMs: number | undefined): number {
    return deadlineIn(this.#host.replica.runtime, ttlMs && ttlMs + (this.#options.staleMs ?? 0));
  }
}
