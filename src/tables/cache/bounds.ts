import { RESERVED } from '../../base/limits.js';
import type { TableHead } from '../../codec/entry.js';

/** With a namespace after it, the name of a cache of Keyv. These have no bound by default. */
export const KEYV_OF = `${RESERVED}keyv:`;

/** As a cache's head holds them, where 0 is no bound. */
export type Bounds = Pick<TableHead, 'max' | 'maxBytes'>;

const DEFAULT_MAX = 10_000;
/** No cache reaches it. It tells a bound that a user stated from one that nobody did. */
const ENDLESS = Number.MAX_SAFE_INTEGER;

/** A head says 0 and 0 where its writer had not opened the cache, and 10,000 and 0 where it gave no bound. */
export function isStated({ max, maxBytes }: Bounds): boolean {
  return maxBytes !== 0 || (max !== 0 && max !== DEFAULT_MAX);
}

/** Those that a user's options state, if any. */
export function boundsOf(given: Partial<Bounds>): Bounds | undefined {
  const { max = 0, maxBytes = 0 } = given;
  if (max === 0 && maxBytes === 0) return undefined;
  const bounds = { max: Math.min(max, ENDLESS), maxBytes };
  return isStated(bounds) ? bounds : { max, maxBytes: ENDLESS };
}

export function defaultBounds(cache: string): Bounds {
  return { max: cache.startsWith(KEYV_OF) ? 0 : DEFAULT_MAX, maxBytes: 0 };
}
