import { type Descriptor, LAST_WRITE } from '../descriptor.js';
import { CacheStore } from './store.js';
import { TAGS_OF, TagStore } from './tag-store.js';

/** A key's place in the order of use, or among those of a tag. */
const USE_BYTES = 100;

export const CACHE: Descriptor = {
  ...LAST_WRITE,
  evicts: true,
  metrics: {
    hits: ['cache_hits_total', 'Reads of a cache that found a fresh row.'],
    misses: ['cache_misses_total', 'Reads of a cache that found no fresh row.'],
    evictions: ['cache_evictions_total', 'Rows that a cache dropped to stay within its bound.'],
  },
  heapBytes: ([{ key, tags = [] }]) => String(key).length + USE_BYTES * (1 + tags.length),
  createStore: (head, host) => new CacheStore(head, host),

  createCompanion(head, host) {
    if (head.type !== 'table' || !head.name.startsWith(TAGS_OF)) return undefined;
    const store = new TagStore(head, host);
    const cache = head.name.slice(TAGS_OF.length);
    store.onDelete = (tag, stamp) => (host.find('cache', cache) as CacheStore | undefined)?.removeTagged(tag, stamp);
    return store;
  },
};
