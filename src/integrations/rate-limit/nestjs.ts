import { checkVersion, tooOld } from '../../base/dependency.js';
import { storeHostOf } from '../../client/store-options.js';
import { shortKey } from '../short-key.js';
import { Limits, msLeft, type RateLimitStoreOptions, type Usage } from './limits.js';

export type { RateLimitStoreOptions };

/** Its times are seconds. */
export interface ThrottlerRecord {
  totalHits: number;
  timeToExpire: number;
  isBlocked: boolean;
  timeToBlockExpire: number;
}

function secondsLeft(count: Usage | undefined): number {
  return Math.ceil(msLeft(count) / 1000);
}

/** For @nestjs/throttler's `storage`: one limit for all nodes. */
export class ThrottlerStorage {
  readonly #limits: Limits;

  constructor(options: RateLimitStoreOptions) {
    checkVersion('nestjs-throttler', '@nestjs/throttler');
    this.#limits = new Limits('ThrottlerStorage', options);
    storeHostOf(options?.node, 'ThrottlerStorage');
  }

  /** `ttl` and `blockDuration` are milliseconds. After a block, the client starts anew. */
  async increment(
    client: string,
    ttl: number,
    limit: number,
    blockDuration: number,
    name: string,
  ): Promise<ThrottlerRecord> {
    // In a bundle, this is the first sign of the version.
    if (limit === undefined) throw tooOld('nestjs-throttler', '@nestjs/throttler');
    const [key, blockKey] = ['hits', 'block'].map((part) => shortKey(JSON.stringify([part, name, client])));
    const { count, block } = await this.#limits.perform('nestjs', {
      type: 'hit',
      key,
      windowMs: Math.max(1, ttl),
      penalty: blockDuration > 0 ? { type: 'block', limit, key: blockKey, blockMs: blockDuration } : undefined,
    });
    const { total } = count as Usage;
    const isBlocked = block !== undefined || total > limit;
    return {
      totalHits: isBlocked ? limit + 1 : total,
      timeToExpire: secondsLeft(count),
      isBlocked,
      timeToBlockExpire: isBlocked ? secondsLeft(count) : 0,
    };
  }
}
