import { EventEmitter } from 'node:events';
import { codeOf, type TablemeshError } from '../base/error.js';
import { MAX_SKEW_MS } from '../base/limits.js';
import { DURATION, invalidOption, type Rules } from '../base/options.js';
import { andThen, type Soon } from '../base/soon.js';
import type { ClientCache } from '../client/cache.js';
import {
  checkStoreOptions,
  NODE_OR_CLIENT,
  type NodeOrClient,
  readyHost,
  type StoreHost,
  storeHostOf,
} from '../client/store-options.js';
import { KEYV_OF } from '../tables/cache/bounds.js';
import type { Cache } from '../tables/cache/cache.js';
import { CACHE_RULES, type DatedRow } from '../tables/cache/options.js';

export interface KeyvStoreOptions {
  node: NodeOrClient;
  /** The most rows of a namespace that this node keeps. With neither bound, none is evicted. */
  max?: number;
  /** The most bytes that a namespace takes on this node. */
  maxBytes?: number;
  /** How long a call waits for a node that is still joining. Default: 60,000. */
  readyTimeoutMs?: number;
}

type Rows = Cache<unknown, string> | ClientCache<unknown, string>;

const RULES: Rules<KeyvStoreOptions> = {
  node: NODE_OR_CLIENT,
  max: CACHE_RULES.max,
  maxBytes: CACHE_RULES.maxBytes,
  readyTimeoutMs: DURATION,
};

/** Keyv 6 leaves namespaces to a store that has these calls. Keyv 5 would skip its hooks for them, so it never sees them. */
function batchCalls(store: KeyvStore) {
  return {
    hasMany: async (keys: string[]) => Promise.all(keys.map((key) => store.has(key))),
    deleteMany: async (keys: string[]) => Promise.all(keys.map((key) => store.delete(key))),
    setMany: async (rows: { key: string; value: unknown; ttl?: number }[]) =>
      Promise.all(rows.map(({ key, value, ttl }) => store.set(key, value, ttl))),
  };
}

/** The end of what Keyv's default serializer makes of `{ value, expires }`, and the most characters that it takes. */
const EXPIRES = /"expires":(-?[\d.e+]+)\}$/;
const EXPIRES_LENGTH = 40;

/**
 * Keyv stores a date by the writer's clock beside each value, and deletes the row once the reader's clock is past it.
 * Where that date is not the row's deadline by this process's clock, one of the two clocks is wrong, and it is replaced.
 */
function redated(row: DatedRow | undefined): unknown {
  if (row?.expiresAt === undefined) return row?.value;
  const { value: stored, expiresAt } = row;
  const corrected = (expires: unknown): number | undefined =>
    typeof expires === 'number' && Math.abs(expiresAt - expires) > MAX_SKEW_MS ? expiresAt : undefined;
  if (typeof stored === 'string') {
    const found = stored.startsWith('{"value":') && EXPIRES.exec(stored.slice(-EXPIRES_LENGTH));
    const expires = found ? corrected(Number(found[1])) : undefined;
    return found && expires !== undefined ? `${stored.slice(0, -found[0].length)}"expires":${expires}}` : stored;
  }
  if (typeof stored !== 'object' || stored === null || !('value' in stored && 'expires' in stored)) return stored;
  const expires = corrected(stored.expires);
  return expires === undefined ? stored : { ...stored, expires };
}

/** A store for Keyv 5 and 6, and so for cache-manager. Each namespace is a cache, so `clear` reaches rows evicted here. */
export class KeyvStore extends EventEmitter {
  /** Keyv 5 offers `iterator` only if `dialect` or `url` names one of its own stores. */
  readonly opts = { dialect: 'tablemesh', url: 'tablemesh:iterates-like-redis' };
  readonly #options: Partial<KeyvStoreOptions>;
  /** Of each Keyv that was given this store, the longest first. */
  #namespaces: string[] = [];
  #namespace: string | undefined;
  /** The `error` listeners when the namespace was last set. A Keyv adds one just before it sets its own. */
  #listeners = 0;
  /** Keyvs with different namespaces were given this store. */
  #isShared = false;
  #isKeyv6 = false;
  /** The caches that another store opened first, with other bounds or none. */
  readonly #boundElsewhere = new Set<string>();

  constructor(options: KeyvStoreOptions) {
    super();
    this.#options = { ...checkStoreOptions('KeyvStore', options, RULES) };
  }

  /**
   * Keyv 6 reads this before all else, and Keyv 5 never does: it is the only sign of which one calls. With none
   * declared, both give `set` a `ttl`.
   * @internal
   */
  get capabilities(): undefined {
    this.#isKeyv6 = true;
    // A Keyv 6 with no namespace adds its listener and sets nothing.
    this.#listeners ||= this.listenerCount('error') + 1;
    Object.assign(this, batchCalls(this));
    return undefined;
  }

  /** Keyv sets it. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    const listeners = this.listenerCount('error');
    const isNewKeyv = listeners > this.#listeners;
    if (isNewKeyv && this.#listeners > 0 && namespace !== this.#namespace) {
      if (this.#isKeyv6) throw this.#refuse('a call');
      this.#isShared = true;
    }
    if (isNewKeyv) this.#bindIterator(namespace);
    this.#listeners = listeners;
    this.#namespace = namespace;
    if (!namespace || this.#namespaces.includes(namespace)) return;
    this.#namespaces = [...this.#namespaces, namespace].sort((one, other) => other.length - one.length);
  }

  /** What Keyv stored under the key, unless it has expired. */
  get<Value>(key: string): Promise<Value | undefined> {
    return this.#read(key, (cache, row) => andThen(cache.read(row, true), redated) as Soon<Value | undefined>);
  }

  /** Whether there is a row that has not expired. */
  has(key: string): Promise<boolean> {
    return this.#read(key, (cache, row) => cache.has(row));
  }

  /** As in Keyv, a `ttl` of 0 is none, and a row with a negative one has expired. */
  set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    return this.#write(key, (cache, row) => {
      const options = typeof ttl === 'number' && ttl > 0 ? { ttlMs: ttl } : undefined;
      return andThen<unknown, boolean>(
        typeof ttl === 'number' && ttl < 0 ? cache.delete(row) : cache.set(row, value, options),
        () => true,
      );
    });
  }

  /** Deletes the row on every node. Resolves to whether there was one. */
  delete(key: string): Promise<boolean> {
    return this.#write(key, (cache, row) => cache.delete(row));
  }

  /** Deletes the rows of this namespace on every node. */
  async clear(): Promise<void> {
    if (this.#isShared) throw this.#refuse('clear()');
    const namespace = this.#namespace;
    const host = await this.#ready();
    await this.#cache(host, namespace).clear();
    await host.waits.spread();
  }

  /** The rows that this node holds, or a client's member. */
  async *iterator<Value>(namespace = this.#namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    const cache = this.#cache(await this.#ready(), namespace);
    const prefix = this.#prefixOf(namespace);
    // A copy, so that a loop which writes what it reads comes to an end.
    const rows: string[] = [];
    for await (const row of cache.keys()) rows.push(row);
    for (const row of rows) {
      const value = redated(await cache.read(row, false));
      if (value !== undefined && row.startsWith(prefix)) yield [row.slice(prefix.length), value as Awaited<Value>];
    }
  }

  /** Keyv 5 keeps the `iterator` that it finds now, but would call it with the namespace of a later Keyv. */
  #bindIterator(own: string | undefined): void {
    const { iterator } = Object.getPrototypeOf(this) as KeyvStore;
    this.iterator = <Value>(namespace?: string) => {
      if (this.#isShared && own !== this.#namespace) throw this.#refuse('iterator()');
      return (iterator<Value>).call(this, namespace);
    };
  }

  /** Keyv 5 emits the errors of writes by itself, but takes a failed read for a miss. */
  async #read<Result>(key: string, read: (cache: Rows, row: string) => Soon<Result>): Promise<Result> {
    try {
      return await this.#use(key, read);
    } catch (error) {
      if (!this.#isKeyv6 && this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  /** It waits for the peers, so that the next request sees the change on any node. */
  #write(key: string, write: (cache: Rows, row: string) => Soon<boolean>): Promise<boolean> {
    return this.#use(key, (cache, row, { waits }) =>
      andThen(write(cache, row), (result) => waits.spread().then(() => result)),
    );
  }

  async #use<Result>(
    key: string,
    use: (cache: Rows, row: string, host: StoreHost) => Result | Promise<Result>,
  ): Promise<Result> {
    const namespace = this.#isKeyv6 ? this.#namespace : this.#namespaceOf(key);
    const prefix = this.#prefixOf(namespace);
    const host = await this.#ready();
    return use(this.#cache(host, namespace), prefix ? prefix + key : key, host);
  }

  /** Keyv 5 puts the namespace before each key. The store does so for Keyv 6, so that the two share their rows. */
  #prefixOf(namespace: string | undefined): string {
    return this.#isKeyv6 && namespace ? `${namespace}:` : '';
  }

  /** Several of Keyv 5 may share a store, and then only a key's prefix tells whose it is. */
  #namespaceOf(key: string): string | undefined {
    const named = this.#namespaces.find((namespace) => String(key).startsWith(`${namespace}:`));
    if (!named && this.#isShared && this.#namespace) throw this.#refuse('a key with no prefix');
    return named ?? this.#namespace;
  }

  /** It is logged too, since Keyv 5 drops an error that nobody listens for. */
  #refuse(what: string): TablemeshError {
    const error = invalidOption(
      `KeyvStore: Keyvs with different namespaces share this store, which cannot tell which of them ${what} is for. Give each Keyv a KeyvStore of its own.`,
    );
    const { node } = this.#options;
    if (node) storeHostOf(node).log.error('A shared KeyvStore refused a call', error);
    return error;
  }

  #ready(): Promise<StoreHost> {
    return readyHost('KeyvStore', this.#options.node, this.#options.readyTimeoutMs);
  }

  #cache({ tables, log }: StoreHost, namespace: string | undefined): Rows {
    const { max, maxBytes } = this.#options;
    const name = KEYV_OF + (namespace ?? '');
    if (this.#boundElsewhere.has(name)) return tables.cache(name);
    try {
      return tables.cache(name, { max, maxBytes });
    } catch (error) {
      if (codeOf(error) !== 'INVALID_OPTION') throw error;
      // This throws again, unless the bounds were the cause.
      const cache = tables.cache<unknown, string>(name);
      this.#boundElsewhere.add(name);
      if (!cache.bound({ max, maxBytes }))
        log.warn('KeyvStores give one namespace different bounds. Those of the first to use it hold', { table: name });
      return cache;
    }
  }
}
