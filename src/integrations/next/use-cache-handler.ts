import { type Durations, type HandlerOptions, NextCacheStore } from './cache-store.js';

/** `timestamp` is in milliseconds, and the lifetimes are in seconds. */
interface UseCacheEntry {
  value: ReadableStream<Uint8Array>;
  tags: string[];
  timestamp: number;
  stale: number;
  revalidate: number;
  expire: number;
}

/** The calls of Next.js to one of its `cacheHandlers`. */
export interface UseCacheHandler {
  get(key: string, softTags: string[]): Promise<UseCacheEntry | undefined>;
  set(key: string, pending: Promise<UseCacheEntry>): Promise<void>;
  refreshTags(): Promise<void>;
  getExpiration(tags: string[]): Promise<number>;
  updateTags(tags: string[], durations?: Durations): Promise<void>;
}

type StoredEntry = Omit<UseCacheEntry, 'value' | 'tags' | 'timestamp'> & { bytes: Uint8Array };

/** Gives nothing if the function or its stream failed. Next.js reports that itself. */
async function whole(
  pending: Promise<UseCacheEntry>,
): Promise<(Omit<UseCacheEntry, 'value'> & StoredEntry) | undefined> {
  try {
    const { value, ...entry } = await pending;
    const chunks: Uint8Array[] = [];
    for await (const chunk of value) chunks.push(chunk);
    return { ...entry, bytes: Buffer.concat(chunks) };
  } catch {
    return undefined;
  }
}

function streamOf(bytes: Uint8Array): ReadableStream<Uint8Array> {
  return new ReadableStream({
    start(controller) {
      controller.enqueue(bytes);
      controller.close();
    },
  });
}

/** For `cacheHandlers`: functions and components with `'use cache'`. */
export function createUseCacheHandler(options: HandlerOptions): UseCacheHandler {
  const store = new NextCacheStore<StoredEntry>('createUseCacheHandler', 'use-cache', options);
  /** By key, the last `set` that is under way. Each resolves to nothing, so none keeps its request alive. */
  const setting = new Map<string, Promise<unknown>>();

  return {
    async get(key, softTags = []) {
      await setting.get(key);
      const item = await store.get(key, softTags);
      if (!item) return undefined;
      const { bytes, ...lifetimes } = item.content;
      const revalidate = item.isStale ? -1 : lifetimes.revalidate;
      return { ...lifetimes, revalidate, value: streamOf(bytes), tags: [...item.tags], timestamp: item.madeAt };
    },
    set(key, pending) {
      const stored = whole(pending).then(async (entry) => {
        if (!entry) return;
        const { tags, timestamp, ...content } = entry;
        await store.set(key, { content, tags, madeAt: timestamp }, timestamp, content.expire);
      });
      const ended = (): unknown => setting.get(key) === over && setting.delete(key);
      const over: Promise<unknown> = stored.then(ended, ended);
      setting.set(key, over);
      return stored;
    },
    async refreshTags() {},
    /** So that `get` is given the soft tags. */
    getExpiration: async () => Infinity,
    updateTags: (tags, durations) => store.revalidate(tags, durations),
  };
}
