import { checkVersion } from '../../base/dependency.js';
import { storeHostOf } from '../../client/store-options.js';
import type { Operation, Penalty } from '../../tables/counters/limits/operation.js';
import { shortKey } from '../short-key.js';
import { Limits, msLeft, type RateLimitStoreOptions } from './limits.js';

export type { RateLimitStoreOptions };

type IncrCallback = (error: Error | null, result?: { current: number; ttl: number }) => void;

/** The calls of @fastify/rate-limit. `ttl` and `timeWindow` are milliseconds. */
export interface FastifyStore {
  /** Version 8 passes `max` in the place of `timeWindow`, and version 9 `max` and `ban`. */
  incr(client: string, callback: IncrCallback, timeWindow?: number, max?: number): void;
  read(client: string, callback: IncrCallback): void;
  decr(client: string, callback: IncrCallback): void;
  child(pluginOptions: object): FastifyStore;
}

/** The plugin's options, a route's, or those of `app.rateLimit()`, whose `routeInfo` is empty. */
interface PluginOptions {
  timeWindow?: unknown;
  max?: unknown;
  groupId?: string;
  continueExceeding?: boolean;
  exponentialBackoff?: boolean;
  routeInfo?: { method?: string | string[]; url?: string };
}

/** Names a limiter alike in every process. One that has neither a group nor a route has only its options to go by. */
function nameOf({ groupId, routeInfo, timeWindow, max }: PluginOptions): unknown[] {
  if (groupId) return ['group', groupId];
  if (routeInfo?.url !== undefined) return [routeInfo.method, routeInfo.url];
  return [routeInfo ? 'limiter' : 'plugin', shortKey(`${timeWindow} ${max}`)];
}

/** What the last arguments of `incr` mean depends on the plugin's version, so they count only where a term is a function. */
function limitOf({ timeWindow, max }: PluginOptions, third: number, fourth = -1): { windowMs: number; limit: number } {
  const windowMs = typeof timeWindow === 'number' ? timeWindow : third;
  if (typeof max === 'number') return { windowMs, limit: max };
  return { windowMs, limit: third === windowMs && fourth >= 0 ? fourth : third };
}

function penaltyOf({ continueExceeding, exponentialBackoff }: PluginOptions, limit: number): Penalty | undefined {
  if (continueExceeding) return { type: 'renew', limit };
  return exponentialBackoff ? { type: 'backoff', limit } : undefined;
}

/** For @fastify/rate-limit's `store`: one limit for all nodes. */
export function rateLimitStore(options: RateLimitStoreOptions): new (pluginOptions: object) => FastifyStore {
  checkVersion('fastify-rate-limit', 'fastify', '@fastify/rate-limit');
  const limits = new Limits('rateLimitStore', options);
  storeHostOf(options?.node, 'rateLimitStore');

  function answer(operation: Operation, callback: IncrCallback): void {
    limits
      .perform('fastify', operation)
      .then(({ count }) => callback(null, { current: count?.total ?? 0, ttl: msLeft(count) }), callback);
  }

  return class Store implements FastifyStore {
    readonly #pluginOptions: PluginOptions;
    readonly #name: unknown[];

    constructor(pluginOptions: PluginOptions) {
      this.#pluginOptions = pluginOptions;
      this.#name = nameOf(pluginOptions);
    }

    incr(client: string, callback: IncrCallback, third = Number.NaN, fourth?: number): void {
      const { windowMs, limit } = limitOf(this.#pluginOptions, third, fourth);
      const penalty = penaltyOf(this.#pluginOptions, limit);
      answer({ type: 'hit', key: this.#keyOf(client), windowMs: Math.max(1, windowMs), penalty }, callback);
    }

    read(client: string, callback: IncrCallback): void {
      answer({ type: 'get', key: this.#keyOf(client) }, callback);
    }

    decr(client: string, callback: IncrCallback): void {
      answer({ type: 'add', key: this.#keyOf(client), amount: -1 }, callback);
    }

    child(pluginOptions: PluginOptions): FastifyStore {
      return new Store(pluginOptions);
    }

    #keyOf(client: string): string {
      return shortKey(JSON.stringify([...this.#name, `${client}`]));
    }
  };
}
