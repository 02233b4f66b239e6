import { hostOf } from '../../node/host.js';
import { shortKey } from '../short-key.js';
import { Limits, type RateLimitStoreOptions } from './limits.js';
import { type Count, msLeft, type Windows } from './windows.js';

export type { RateLimitStoreOptions };

type Callback = (error: Error | null, result?: { current: number; ttl: number }) => void;

/** The calls of @fastify/rate-limit. `ttl` and `timeWindow` are milliseconds. */
export interface FastifyStore {
  incr(client: string, callback: Callback, timeWindow: number, max: number): void;
  read(client: string, callback: Callback): void;
  decr(client: string, callback: Callback): void;
  child(terms: object): FastifyStore;
}

/** The plugin's options, or a route's. */
interface Terms {
  continueExceeding?: boolean;
  exponentialBackoff?: boolean;
  routeInfo?: { method?: string | string[]; url?: string };
}

/** For @fastify/rate-limit's `store`: one limit for all nodes. */
export function rateLimitStore(options: RateLimitStoreOptions): new (terms: object) => FastifyStore {
  const limits = new Limits('rateLimitStore', options);
  hostOf(options?.node, 'rateLimitStore');

  return class Store implements FastifyStore {
    readonly #terms: Terms;

    constructor(terms: Terms) {
      this.#terms = terms;
    }

    incr(client: string, callback: Callback, timeWindow: number, max: number): void {
      const { continueExceeding, exponentialBackoff } = this.#terms;
      this.#answer(client, callback, async (windows, key) => {
        const windowMs = Math.max(1, timeWindow);
        const count = await windows.increment(key, windowMs);
        if (count.total === 1 || count.total <= max || !(continueExceeding || exponentialBackoff)) return count;
        const factor = continueExceeding ? 1 : 2 ** (count.total - max - 1);
        return windows.extend(key, count.total, Math.min(windowMs * factor, Number.MAX_SAFE_INTEGER));
      });
    }

    read(client: string, callback: Callback): void {
      this.#answer(client, callback, async (windows, key) => windows.get(key));
    }

    decr(client: string, callback: Callback): void {
      this.#answer(client, callback, async (windows, key) => {
        await windows.decrement(key);
        return windows.get(key);
      });
    }

    /** A route with a limit of its own counts apart. */
    child(terms: Terms): FastifyStore {
      return new Store(terms);
    }

    #answer(
      client: string,
      callback: Callback,
      use: (windows: Windows, key: string) => Promise<Count | undefined>,
    ): void {
      const route = this.#terms.routeInfo;
      const key = shortKey(JSON.stringify(route ? [route.method, route.url, `${client}`] : `${client}`));
      limits
        .windows('fastify')
        .then((windows) => use(windows, key))
        .then((count) => callback(null, { current: count?.total ?? 0, ttl: msLeft(count) }), callback);
    }
  };
}
