import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Durations, type HandlerOptions, nextNow, Shelf } from './shelf.js';

interface Entry {
  value: { kind: string; headers?: Record<string, unknown> } | null;
  cacheControl?: { revalidate: number | false; expire: number | undefined };
}

/** The calls of Next.js to its `cacheHandler`. */
export interface CacheHandler {
  get(
    key: string,
    context: { kind: string; tags?: string[]; softTags?: string[] },
  ): Promise<(Entry & { lastModified: number }) | null>;
  set(
    key: string,
    value: Entry['value'],
    context: { fetchCache?: boolean; tags?: string[] } & Pick<Entry, 'cacheControl'>,
  ): Promise<void>;
  revalidateTag(tags: string | string[], durations?: Durations): Promise<void>;
  resetRequestCache(): void;
}

const MAX_READS = 1000;
/** Before any lifetime that Next.js gives data: that of a `fetch` with no `revalidate` is 136 years. */
const LONG_AGO = -1e13;

/** Names the build. `next dev` has none, and caches no page. With a deployment id, Next.js may keep one build id. */
function buildOf(serverDistDir = '.next/server'): string {
  let id = '';
  try {
    id = readFileSync(join(serverDistDir, '../BUILD_ID'), 'utf8');
  } catch {}
  return `${id} ${process.env.NEXT_DEPLOYMENT_ID ?? ''}`;
}

/** For `cacheHandler`: pages, route handlers, `fetch` and `unstable_cache`. */
export function createCacheHandler(options: HandlerOptions): new (context: { serverDistDir?: string }) => CacheHandler {
  const shelf = new Shelf<Entry>('createCacheHandler', 'next', options);
  let build: string | undefined;
  /** A page names its build's scripts, so each build has its own. Data is shared between them. */
  const rowOf = (key: string, isData: boolean | undefined): string => (isData ? `data ${key}` : `page ${build} ${key}`);

  // Next.js makes one for each request.
  return class implements CacheHandler {
    /** By row. What is set after a read was made from what the app knew by then. */
    readonly #readAt = new Map<string, number>();

    constructor({ serverDistDir }: { serverDistDir?: string }) {
      build ??= buildOf(serverDistDir);
    }

    get: CacheHandler['get'] = async (key, { kind, tags = [], softTags = [] }) => {
      const row = rowOf(key, kind === 'FETCH');
      if (this.#readAt.size >= MAX_READS) this.#readAt.clear();
      this.#readAt.set(row, nextNow());
      const item = await shelf.get(row, [...tags, ...softTags]);
      // A handler can have Next.js take data for stale, by its age, but not a page that has no lifetime.
      if (!item || (item.isStale && kind !== 'FETCH')) return null;
      const { value, cacheControl } = item.content;
      return {
        value: value && { ...value, ...(value.headers && { headers: { ...value.headers } }) },
        cacheControl: cacheControl && { ...cacheControl },
        lastModified: item.isStale ? LONG_AGO : item.madeAt,
      };
    };

    set: CacheHandler['set'] = (key, value, { fetchCache, tags = [], cacheControl }) => {
      const row = rowOf(key, fetchCache);
      const header = value?.headers?.['x-next-cache-tags'];
      const item = {
        content: { value, cacheControl },
        tags: [...tags, ...(typeof header === 'string' ? header.split(',') : [])],
        madeAt: nextNow(),
      };
      const beganAt = this.#readAt.get(row) ?? item.madeAt;
      this.#readAt.delete(row);
      return shelf.set(row, item, beganAt, cacheControl?.expire);
    };

    revalidateTag(tags: string | string[], durations?: Durations): Promise<void> {
      return shelf.revalidate([tags].flat(), durations);
    }

    resetRequestCache(): void {}
  };
}
