import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Durations, type HandlerOptions, isBuilding, NextCacheStore, nextNow } from './cache-store.js';
import { type DatedEntry, type HandlerContext, type PageEntry, Prerendered, tagsOf, withTags } from './prerendered.js';

/** The calls of Next.js to its `cacheHandler`. */
export interface CacheHandler {
  get(key: string, context: { kind: string; tags?: string[]; softTags?: string[] }): Promise<DatedEntry | null>;
  set(
    key: string,
    value: PageEntry['value'],
    context: { kind?: string; fetchCache?: boolean; tags?: string[] } & Pick<PageEntry, 'cacheControl'>,
  ): Promise<void>;
  revalidateTag(tags: string | string[], durations?: Durations): Promise<void>;
  resetRequestCache(): void;
}

const MAX_READS = 1000;
/** Before any lifetime that Next.js gives data: that of a `fetch` with no `revalidate` is 136 years. */
const LONG_AGO = -1e13;
/** Of the tags that Next.js gives a page for `revalidatePath`. */
const IMPLICIT = '_N_T_';
/** On the request that `res.revalidate` makes. */
const ON_DEMAND_HEADER = 'x-prerender-revalidate';

/** Names the build. `next dev` has none, and caches no page. With a deployment id, Next.js may keep one build id. */
function buildOf(serverDistDir = '.next/server'): string {
  let id = '';
  try {
    id = readFileSync(join(serverDistDir, '../BUILD_ID'), 'utf8');
  } catch {}
  return `${id} ${process.env.NEXT_DEPLOYMENT_ID ?? ''}`;
}

function copyOf({ value, cacheControl }: PageEntry, lastModified: number): DatedEntry {
  return { value: withTags(value, []), cacheControl: cacheControl && { ...cacheControl }, lastModified };
}

/** For `cacheHandler`: pages, route handlers, `fetch` and `unstable_cache`. */
export function createCacheHandler(options: HandlerOptions): new (context: HandlerContext) => CacheHandler {
  const store = new NextCacheStore<PageEntry>('createCacheHandler', 'next', options);
  let build: string | undefined;
  /** `null` where there are none to read. */
  let prerendered: Prerendered | null | undefined;
  /** A page names its build's scripts, so each build has its own. Data is shared between them. */
  const rowOf = (key: string, isData: boolean | undefined): string => (isData ? `data ${key}` : `page ${build} ${key}`);
  /** Tags that only a page on disk has. They outlast the row that took its place: in its own build, and in any. */
  const replacedTagsOf = (key: string): [string, string] => [rowOf(key, false), `page ${key}`];

  function filesOf(context: HandlerContext): Prerendered | null {
    if (isBuilding() || !context.fs || !context.serverDistDir) return null;
    try {
      if (prerendered === undefined) prerendered = new Prerendered(context.serverDistDir, context);
    } catch (error) {
      prerendered = null;
      store.report('Could not read the prerendered pages of Next.js, so each is rendered again', error);
    }
    return prerendered;
  }

  async function fromDisk(files: Prerendered, key: string, context: object): Promise<DatedEntry | null> {
    const page = await files.get(key, context);
    if (!page) return null;
    const tags = tagsOf(page.value);
    const state = await store.stateOf([...tags, ...replacedTagsOf(key)], Date.now() - files.builtAt);
    if (state === 'expired' && !files.mustBeServed(key)) return null;
    // The app revalidates its own tags, and may have told a cluster that has since lost its rows.
    const isStale = state !== 'fresh' || tags.some((tag) => !tag.startsWith(IMPLICIT));
    return files.served(copyOf(page, page.lastModified), isStale, nextNow());
  }

  // Next.js makes one for each request.
  return class implements CacheHandler {
    /** By row. What is set after a read was made from what the app knew by then. */
    readonly #readAt = new Map<string, number>();
    readonly #context: HandlerContext;

    constructor(context: HandlerContext) {
      this.#context = context;
      build ??= buildOf(context.serverDistDir);
    }

    get: CacheHandler['get'] = async (key, context) => {
      const { kind, tags = [], softTags = [] } = context;
      const row = rowOf(key, kind === 'FETCH');
      if (this.#readAt.size >= MAX_READS) this.#readAt.clear();
      this.#readAt.set(row, nextNow());
      const item = await store.get(row, [...tags, ...softTags]);
      if (kind === 'FETCH') return item ? copyOf(item.content, item.isStale ? LONG_AGO : item.madeAt) : null;
      const files = kind === 'IMAGE' ? null : filesOf(this.#context);
      if (!item) return files && fromDisk(files, key, context);
      const page = copyOf(item.content, item.madeAt);
      if (files) return files.served(page, item.isStale, nextNow());
      return item.isStale ? null : page;
    };

    set: CacheHandler['set'] = async (key, given, context) => {
      const { fetchCache, tags = [], cacheControl } = context;
      const row = rowOf(key, fetchCache);
      // After a render that failed, Next.js sets the stale page that it was given.
      const value = withTags(given, tagsOf(given));
      const item = { content: { value, cacheControl }, tags: [...tags, ...tagsOf(value)], madeAt: nextNow() };
      const beganAt = this.#readAt.get(row) ?? item.madeAt;
      this.#readAt.delete(row);
      const kind = context.kind ?? (value && value.kind !== 'REDIRECT' ? value.kind : 'PAGES');
      const files = fetchCache || kind === 'IMAGE' ? null : filesOf(this.#context);
      const isOnDisk = Boolean(await files?.get(key, { ...context, kind }));
      const [inThisBuild, inAny] = replacedTagsOf(key);
      const isOnDemand = !fetchCache && this.#context._requestHeaders?.[ON_DEMAND_HEADER] !== undefined;
      const replaces = isOnDemand ? inAny : isOnDisk ? inThisBuild : undefined;
      const isKept = await store.set(row, item, beganAt, cacheControl?.expire, replaces);
      // The cluster has the page, so a folder that is read-only is no fault.
      if (isKept && isOnDisk) await files?.replace(key, value, context).catch(() => {});
    };

    revalidateTag(tags: string | string[], durations?: Durations): Promise<void> {
      return store.revalidate([tags].flat(), durations);
    }

    resetRequestCache(): void {}
  };
}
