import { hostOf } from '../../node/host.js';
import { shortKey } from '../short-key.js';
import { Limits, type RateLimitStoreOptions } from './limits.js';
import { type Count, msLeft } from './windows.js';

export type { RateLimitStoreOptions };

/** Its times are seconds. */
export interface ThrottlerRecord {
  totalHits: number;
  timeToExpire: number;
  isBlocked: boolean;
  timeToBlockExpire: number;
}

function secondsLeft(count: Count | undefined): number {
  return Math.ceil(msLeft(count) / 1000);
}

/** For @nestjs/throttler's `storage`: one limit for all nodes. */
export class ThrottlerStorage {
  readonly #limits: Limits;

  constructor(options: RateLimitStoreOptions) {
    this.#limits = new Limits('ThrottlerStorage', options);
    hostOf(options?.node, 'ThrottlerStorage');
  }

  /** `ttl` and `blockDuration` are milliseconds. A block is a window of its own, so it can outlast the count. */
  async increment(
    client: string,
    ttl: number,
    limit: number,
    blockDuration: number,
    name: string,
  ): Promise<ThrottlerRecord> {
    const windows = await this.#limits.windows('nestjs');
    const [hitsKey, blockKey] = ['hits', 'block'].map((part) => shortKey(JSON.stringify([part, name, client])));
    const [hits, blocked] = await Promise.all([windows.increment(hitsKey, Math.max(1, ttl)), windows.get(blockKey)]);
    let block = blocked;
    if (!block && hits.total > limit)
      block = blockDuration > 0 ? await windows.increment(blockKey, blockDuration) : hits;
    return {
      totalHits: hits.total,
      timeToExpire: secondsLeft(hits),
      isBlocked: block !== undefined,
      timeToBlockExpire: secondsLeft(block),
    };
  }
}
