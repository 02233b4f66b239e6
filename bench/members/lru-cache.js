import { LRUCache } from 'lru-cache';
import { setAndGet } from './local-work.js';

/** With no TTL, as the others have none: that is its fastest. */
export function local({ count }) {
  return setAndGet(new LRUCache({ max: count }), count);
}
