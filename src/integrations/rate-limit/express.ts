import { invalidOption, TTL } from '../../base/options.js';
import { shortKey } from '../short-key.js';
import { Limits, type RateLimitStoreOptions, type Usage } from './limits.js';

export type { RateLimitStoreOptions };

export interface Hits {
  totalHits: number;
  resetTime: Date | undefined;
}

function keyOf(client: string): string {
  return shortKey(String(client));
}

function hitsOf({ total, endsAt }: Usage): Hits {
  return { totalHits: total, resetTime: endsAt === undefined ? undefined : new Date(endsAt) };
}

/** A store for express-rate-limit: one limit for all nodes. A client's window begins with its first request. */
export class RateLimitStore {
  readonly localKeys = false;
  readonly prefix: string;
  readonly #limits: Limits;
  #windowMs = 0;

  constructor(options: RateLimitStoreOptions) {
    this.#limits = new Limits('RateLimitStore', options);
    this.prefix = this.#limits.prefix;
  }

  /** `rateLimit` calls it. */
  init({ windowMs }: { windowMs: number }): void {
    this.#windowMs = windowMs;
  }

  /** A client's hits in its present window, and when that ends. */
  async get(client: string): Promise<Hits | undefined> {
    const { count } = await this.#limits.perform(this.#window(), { type: 'get', key: keyOf(client) });
    return count && hitsOf(count);
  }

  /** Counts a hit. Resolves to the hits in this window on all nodes, and when it ends. */
  async increment(client: string): Promise<Hits> {
    const windowMs = this.#window();
    const { count } = await this.#limits.perform(windowMs, { type: 'hit', key: keyOf(client), windowMs });
    return hitsOf(count as Usage);
  }

  /** Takes a hit back, as for `skipFailedRequests`. */
  async decrement(client: string): Promise<void> {
    await this.#limits.perform(this.#window(), { type: 'add', key: keyOf(client), amount: -1 });
  }

  /** Forgets one client's hits, on every node. */
  async resetKey(client: string): Promise<void> {
    await this.#limits.perform(this.#window(), { type: 'reset', key: keyOf(client) });
  }

  /** Forgets every client's hits under this store's prefix, on every node. */
  async resetAll(): Promise<void> {
    await this.#limits.resetAll(this.#window());
  }

  #window(): number {
    if (!TTL.accepts(this.#windowMs))
      throw invalidOption('RateLimitStore has no window. Give the store to rateLimit(), with a windowMs above 0.');
    return this.#windowMs;
  }
}
