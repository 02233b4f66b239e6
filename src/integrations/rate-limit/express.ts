import { invalidOption, TTL } from '../../base/options.js';
import { shortKey } from '../short-key.js';
import { Limits, type RateLimitStoreOptions } from './limits.js';
import type { Count, Windows } from './windows.js';

export type { RateLimitStoreOptions };

export interface Hits {
  totalHits: number;
  resetTime: Date | undefined;
}

function keyOf(client: string): string {
  return shortKey(String(client));
}

function hitsOf({ total, endsAt }: Count): Hits {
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

  async get(client: string): Promise<Hits | undefined> {
    const count = await (await this.#windows()).get(keyOf(client));
    return count && hitsOf(count);
  }

  async increment(client: string): Promise<Hits> {
    return hitsOf(await (await this.#windows()).increment(keyOf(client), this.#windowMs));
  }

  async decrement(client: string): Promise<void> {
    await (await this.#windows()).decrement(keyOf(client));
  }

  async resetKey(client: string): Promise<void> {
    await (await this.#windows()).reset(keyOf(client));
  }

  async resetAll(): Promise<void> {
    await (await this.#windows()).resetAll();
  }

  #windows(): Promise<Windows> {
    if (!TTL.accepts(this.#windowMs))
      throw invalidOption('RateLimitStore has no window. Give the store to rateLimit(), with a windowMs above 0.');
    return this.#limits.windows(this.#windowMs);
  }
}
