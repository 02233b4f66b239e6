import { createHash } from 'node:crypto';
import { RESERVED } from '../base/limits.js';
import { DURATION, invalidOption, type Rules, rule, TTL } from '../base/options.js';
import { checkStoreOptions, NODE, readyHost } from '../node/lent-node.js';
import type { TablemeshNode } from '../node/node.js';
import type { Counters } from '../table/counters.js';

export interface RateLimitStoreOptions {
  node: TablemeshNode;
  /** Limiters with the same prefix and the same `windowMs` share their counts. Default: `''`. */
  prefix?: string;
  /** How long a request waits for a node that is still joining. Default: 30,000. */
  readyTimeoutMs?: number;
}

export interface Hits {
  totalHits: number;
  resetTime: Date | undefined;
}

const MAX_PREFIX_LENGTH = 200;
/** A longer key is stored as its hash: a client may choose it, and must not be able to make the store fail. */
const MAX_PLAIN_KEY_LENGTH = 256;
const RULES: Rules<RateLimitStoreOptions> = {
  node: NODE,
  prefix: rule(
    `a string of up to ${MAX_PREFIX_LENGTH} characters`,
    (value) => typeof value === 'string' && value.length <= MAX_PREFIX_LENGTH,
  ),
  readyTimeoutMs: DURATION,
};

function keyOf(client: string): string {
  const key = String(client);
  return key.length <= MAX_PLAIN_KEY_LENGTH ? key : createHash('sha256').update(key).digest('base64');
}

function hitsOf(counters: Counters<string>, key: string, totalHits: number): Hits {
  const deadline = counters.expiresAt(key);
  return { totalHits, resetTime: deadline === undefined ? undefined : new Date(deadline) };
}

/** A store for express-rate-limit: one limit for all nodes. A client's window begins with its first request. */
export class RateLimitStore {
  readonly localKeys = false;
  readonly prefix: string;
  readonly #options: Partial<RateLimitStoreOptions>;
  #windowMs: number | undefined;

  constructor(options: RateLimitStoreOptions) {
    this.#options = { ...checkStoreOptions('RateLimitStore', options, RULES) };
    this.prefix = this.#options.prefix ?? '';
  }

  /** `rateLimit` calls it. */
  init({ windowMs }: { windowMs: number }): void {
    this.#windowMs = windowMs;
  }

  async get(client: string): Promise<Hits | undefined> {
    const counters = await this.#counters();
    const key = keyOf(client);
    return counters.has(key) ? hitsOf(counters, key, Math.max(0, counters.get(key))) : undefined;
  }

  async increment(client: string): Promise<Hits> {
    const counters = await this.#counters();
    const key = keyOf(client);
    // A decrement that met a reset on another node leaves the total below 0, which must not buy extra requests.
    const total = counters.add(key);
    return hitsOf(counters, key, total >= 1 ? total : counters.add(key, 1 - total));
  }

  async decrement(client: string): Promise<void> {
    const counters = await this.#counters();
    const key = keyOf(client);
    if (counters.get(key) > 0) counters.add(key, -1);
  }

  async resetKey(client: string): Promise<void> {
    (await this.#counters()).delete(keyOf(client));
  }

  async resetAll(): Promise<void> {
    (await this.#counters()).clear();
  }

  async #counters(): Promise<Counters<string>> {
    const host = await readyHost('RateLimitStore', this.#options.node, this.#options.readyTimeoutMs);
    const ttlMs = this.#windowMs;
    if (!TTL.accepts(ttlMs))
      throw invalidOption('RateLimitStore has no window. Give the store to rateLimit(), with a windowMs above 0.');
    return host.tables.counters(`${RESERVED}rate-limit:${ttlMs}:${this.prefix}`, { ttlMs });
  }
}
