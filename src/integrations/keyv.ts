import { EventEmitter } from 'node:events';
import { RESERVED } from '../base/limits.js';
import { DURATION, type Rules } from '../base/options.js';
import { checkStoreOptions, NODE, readyHost } from '../node/lent-node.js';
import type { TablemeshNode } from '../node/node.js';
import { CACHE_RULES, type Cache } from '../table/cache/cache.js';

export interface KeyvStoreOptions {
  node: TablemeshNode;
  /** The most rows of a namespace that this node keeps. With neither bound, 10,000. */
  max?: number;
  /** The most bytes of a namespace's keys and values that this node keeps. */
  maxBytes?: number;
  /** How long a call waits for a node that is still joining. Default: 30,000. */
  readyTimeoutMs?: number;
}

const RULES: Rules<KeyvStoreOptions> = {
  node: NODE,
  max: CACHE_RULES.max,
  maxBytes: CACHE_RULES.maxBytes,
  readyTimeoutMs: DURATION,
};

/** A store for Keyv 5, and so for cache-manager. Each namespace is a cache, so `clear` reaches rows evicted here. */
export class KeyvStore extends EventEmitter {
  /** Keyv offers `iterator` only if `dialect` or `url` names one of its own stores. */
  readonly opts = { dialect: 'tablemesh', url: 'tablemesh:iterates-like-redis' };
  readonly #options: Partial<KeyvStoreOptions>;
  /** Of each Keyv that was given this store, the longest first. */
  #namespaces: string[] = [];
  #namespace: string | undefined;

  constructor(options: KeyvStoreOptions) {
    super();
    this.#options = { ...checkStoreOptions('KeyvStore', options, RULES) };
  }

  /** Keyv sets it. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    this.#namespace = namespace;
    if (!namespace || this.#namespaces.includes(namespace)) return;
    this.#namespaces = [...this.#namespaces, namespace].sort((one, other) => other.length - one.length);
  }

  get<Value>(key: string): Promise<Value | undefined> {
    return this.#read(key, (cache) => cache.get(key) as Value | undefined);
  }

  has(key: string): Promise<boolean> {
    return this.#read(key, (cache) => cache.has(key));
  }

  /** As in Keyv, a `ttl` of 0 is none, and a row with a negative one has expired. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const cache = await this.#cache(this.#namespaceOf(key));
    if (typeof ttl === 'number' && ttl < 0) cache.delete(key);
    else cache.set(key, value, typeof ttl === 'number' && ttl > 0 ? { ttlMs: ttl } : undefined);
    return true;
  }

  async delete(key: string): Promise<boolean> {
    return (await this.#cache(this.#namespaceOf(key))).delete(key);
  }

  async clear(): Promise<void> {
    (await this.#cache(this.#namespace)).clear();
  }

  /** The rows that this node holds. */
  async *iterator<Value>(namespace = this.#namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    // A copy, so that a loop which writes what it reads comes to an end.
    const cache = await this.#cache(namespace);
    for (const key of [...cache.keys()]) {
      const value = cache.peek(key);
      if (value !== undefined) yield [key, value as Awaited<Value>];
    }
  }

  /** Keyv emits the errors of writes by itself, but takes a failed read for a miss. */
  async #read<Result>(key: string, read: (cache: Cache<unknown, string>) => Result): Promise<Result> {
    try {
      return read(await this.#cache(this.#namespaceOf(key)));
    } catch (error) {
      if (this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  /** Several Keyvs may share a store, and then only a key's prefix tells whose it is. */
  #namespaceOf(key: string): string | undefined {
    return this.#namespaces.find((namespace) => String(key).startsWith(`${namespace}:`)) ?? this.#namespace;
  }

  async #cache(namespace: string | undefined): Promise<Cache<unknown, string>> {
    const { node, max, maxBytes, readyTimeoutMs } = this.#options;
    const host = await readyHost('KeyvStore', node, readyTimeoutMs);
    return host.tables.cache(`${RESERVED}keyv:${namespace ?? ''}`, { max, maxBytes });
  }
}
