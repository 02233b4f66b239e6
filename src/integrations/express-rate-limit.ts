import { createHash } from 'node:crypto';
import { RESERVED } from '../base/limits.js';
import { DURATION, invalidOption, type Rules, rule, TTL } from '../base/options.js';
import { checkStoreOptions, NODE, readyHost } from '../node/lent-node.js';
import type { TablemeshNode } from '../node/node.js';
import type { Atomic } from '../services/atomic/index.js';
import { ExactWindows, type Hits, MergingWindows, type Windows } from './rate-windows.js';

export interface RateLimitStoreOptions {
  node: TablemeshNode;
  /** Makes the limit exact, for one trip to the arbiter with each request. */
  atomic?: Atomic;
  /** Limiters with the same prefix and the same `windowMs` share their counts. Default: `''`. */
  prefix?: string;
  /** How long a request waits for a node that is still joining. Default: 30,000. */
  readyTimeoutMs?: number;
}

export type { Hits };

const MAX_PREFIX_LENGTH = 200;
/** A longer key is stored as its hash: a client may choose it, and must not be able to make the store fail. */
const MAX_PLAIN_KEY_LENGTH = 256;
const RULES: Rules<RateLimitStoreOptions> = {
  node: NODE,
  atomic: rule('an Atomic', (value) => typeof (value as Atomic | null)?.setNew === 'function'),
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
    return (await this.#windows()).get(keyOf(client));
  }

  async increment(client: string): Promise<Hits> {
    return (await this.#windows()).increment(keyOf(client));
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

  async #windows(): Promise<Windows> {
    const { node, atomic, readyTimeoutMs } = this.#options;
    const host = await readyHost('RateLimitStore', node, readyTimeoutMs);
    const ttlMs = this.#windowMs;
    if (!TTL.accepts(ttlMs))
      throw invalidOption('RateLimitStore has no window. Give the store to rateLimit(), with a windowMs above 0.');
    const name = `${ttlMs}:${this.prefix}`;
    return atomic
      ? new ExactWindows(host.tables.table(`${RESERVED}exact-limit:${name}`, { ttlMs }), atomic, host)
      : new MergingWindows(host.tables.counters(`${RESERVED}rate-limit:${name}`, { ttlMs }));
  }
}
