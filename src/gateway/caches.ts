import { TablemeshError } from '../base/error.js';
import { BOOLEAN, listOf, NAME, rule, TEXT } from '../base/options.js';
import type { Key, Packed } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { boundsOf, defaultBounds } from '../tables/cache/bounds.js';
import { Cache } from '../tables/cache/cache.js';
import {
  CACHE_RULES,
  type CacheOptions,
  type CacheWriteOptions,
  FETCH_RULES,
  type FetchOptions,
  SET_RULES,
} from '../tables/cache/options.js';
import type { CacheStore } from '../tables/cache/store.js';
import { KEY } from '../tables/table/options.js';
import { type Call, conforming, type Found, type Handler, optional } from './call.js';
import type { GatewayHost } from './host.js';
import { findStore, writableStore } from './stores.js';

const CACHE = [NAME, conforming(CACHE_RULES)];
const ROW = [...CACHE, KEY];

/** The calls on caches. A client's bounds count as another node's, so they never override the member's own. */
export function cacheHandlers(host: GatewayHost) {
  const { engine, catalog, loads } = host;
  const decoder = new ValueDecoder();
  const pack = (value: unknown): Packed | undefined =>
    value === undefined ? undefined : engine.encoder.encode(value, 'the row');

  function handleOf(store: CacheStore, given: CacheOptions = {}): Cache {
    const own = catalog.optionsOf(store);
    const { ttlMs = own.ttlMs, staleMs = own.staleMs, peerWaitMs } = given;
    return new Cache(store, engine, loads, { ttlMs, staleMs, peerWaitMs });
  }

  function find(name: string, options: CacheOptions): Cache | undefined {
    const store = findStore<CacheStore>(host, 'cache', name);
    return store && handleOf(store, options);
  }

  function writable(name: string, options: CacheOptions = {}): Cache {
    const store = writableStore<CacheStore>(host, 'cache', name);
    store.follow({ ...store.head, ...(boundsOf(options) ?? defaultBounds(name)) });
    return handleOf(store, options);
  }

  /** The member fetches, and asks the client to run its loader. The call lasts for as long as that may be needed. */
  async function fetch(call: Call, cache: Cache, key: Key, options: FetchOptions | undefined): Promise<void> {
    const waiting = new AbortController();
    let loading: Promise<unknown> | undefined;
    let reloading: Promise<void> | undefined;
    let settle: ((note: unknown[], value?: Packed) => void) | undefined;
    const loader = (_: Key, { signal }: { signal: AbortSignal }): Promise<unknown> => {
      loading = new Promise((resolve, reject) => {
        // The cause names the call, so that the client can give its fetches the error that its loader threw.
        const fail = (): void => reject(new TablemeshError('HANDLER_FAILED', 'The loader failed.', { cause: call.id }));
        settle = ([kind], value) => (kind === 'loaded' ? resolve(value && decoder.mutable(value)) : fail());
        signal.addEventListener('abort', () => {
          call.emit(['abort']);
          fail();
        });
        if (call.isOver) fail();
        else call.emit(['load']);
      });
      return loading;
    };
    call.onNote = (note, [value]) => (note[0] === 'leave' ? waiting.abort() : settle?.(note, value));
    call.signal.addEventListener('abort', () => {
      waiting.abort();
      settle?.([]);
    });
    const fetcher = { owner: call.client, reloading: (done: Promise<void>) => (reloading = done) };
    try {
      call.give(pack(await cache.fetchFor(fetcher, key, loader, { ...options, signal: waiting.signal })));
      if (reloading || loading) call.emit(['value'], call.given);
    } catch (error) {
      if (!waiting.signal.aborted) throw error;
    } finally {
      await Promise.allSettled([reloading, loading]);
    }
  }

  return {
    'cache.read': {
      rules: [...ROW, BOOLEAN],
      run(call, name: string, options: CacheOptions, key: Key, use: boolean) {
        const row = find(name, options)?.read(key, use);
        call.give(pack(row?.value));
        return row && [row.expiresAt === undefined ? 0 : row.expiresAt - engine.runtime.offsetMs(), row.rank];
      },
    },
    'cache.find': {
      rules: ROW,
      run(_, name: string, options: CacheOptions, key: Key) {
        const cache = find(name, options);
        const expiresAt = cache?.expiresAt(key);
        if (expiresAt !== undefined) return expiresAt - engine.runtime.offsetMs();
        return cache?.has(key) ? 0 : undefined;
      },
    },
    'cache.size': { rules: CACHE, run: (_, name: string, options: CacheOptions) => find(name, options)?.size ?? 0 },
    'cache.scan': {
      rules: [...CACHE, BOOLEAN],
      run(call, name: string, options: CacheOptions, keysOnly: boolean) {
        const cache = find(name, options);
        function* rows(): Generator<Found> {
          if (keysOnly) for (const key of cache?.keys() ?? []) yield [key];
          else for (const [key, value] of cache ?? []) yield [key, pack(value)];
        }
        return call.scan(rows());
      },
    },
    'cache.deletions': {
      rules: [...CACHE, listOf(TEXT)],
      run: (_, name: string, options: CacheOptions, tags: string[]) => writable(name, options).deletions(tags),
    },
    'cache.fetch': {
      rules: [...ROW, conforming(FETCH_RULES)],
      run: (call, name: string, options: CacheOptions, key: Key, given: FetchOptions) =>
        fetch(call, writable(name, options), key, given),
    },
    /** With an age, the value's making began that long ago. */
    'cache.set': {
      rules: [...ROW, conforming(SET_RULES), optional(rule('an age', Number.isFinite))],
      run(
        { values: [packed] },
        name: string,
        options: CacheOptions,
        key: Key,
        given: CacheWriteOptions,
        ageMs?: number,
      ) {
        const value = packed && decoder.mutable(packed);
        if (ageMs === undefined) writable(name, options).set(key, value, given);
        else writable(name, options).fill(key, value, ageMs, given);
      },
    },
    'cache.delete': {
      rules: ROW,
      run: (_, name: string, options: CacheOptions, key: Key) => writable(name, options).delete(key),
    },
    'cache.deleteByTag': {
      rules: [...CACHE, TEXT],
      run: (_, name: string, options: CacheOptions, tag: string) => writable(name, options).deleteByTag(tag),
    },
    'cache.clear': { rules: CACHE, run: (_, name: string, options: CacheOptions) => writable(name, options).clear() },
  } satisfies Record<string, Handler>;
}
