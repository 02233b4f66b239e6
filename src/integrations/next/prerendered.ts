import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { MIB } from '../../base/limits.js';

export interface PageEntry {
  value: { kind: string; headers?: Record<string, unknown> } | null;
  cacheControl?: { revalidate: number | false; expire: number | undefined };
}
export type DatedEntry = PageEntry & { lastModified: number };

/** What Next.js gives the constructor of a handler. */
export interface HandlerContext {
  serverDistDir?: string;
  fs?: unknown;
  flushToDisk?: boolean;
  _requestHeaders?: Record<string, unknown>;
}

interface FileSystemCache {
  get(key: string, context: object): Promise<DatedEntry | null>;
  set(key: string, value: PageEntry['value'], context: object): Promise<void>;
}

interface Manifest {
  routes: Record<string, { srcRoute?: string | null } | undefined>;
  dynamicRoutes: Record<string, { fallback?: unknown } | undefined>;
}

const TAGS_HEADER = 'x-next-cache-tags';
/** Next.js is told that this tag is always stale. */
const STALE_TAG = 'tablemesh:stale';
/** The `lastModified` for which Next.js 15 serves a page and renders it again. */
const OUTDATED = -1;
const FILES_MODULE = 'next/dist/server/lib/incremental-cache/file-system-cache.js';
const TAGS_MODULE = 'next/dist/server/lib/incremental-cache/tags-manifest.external.js';
/** Next.js's own default. */
const MEMORY_BYTES = 50 * MIB;

export function tagsOf(value: PageEntry['value']): string[] {
  const header = value?.headers?.[TAGS_HEADER];
  return typeof header === 'string' ? header.split(',').filter((tag) => tag !== STALE_TAG) : [];
}

/** A copy, whose headers Next.js may change. */
export function withTags(value: PageEntry['value'], tags: readonly string[]): PageEntry['value'] {
  const header = tags.length > 0 && { [TAGS_HEADER]: tags.join(',') };
  return value && { ...value, ...(value.headers && { headers: { ...value.headers, ...header } }) };
}

/** A private copy, whose list of revalidated tags stays empty. The shared one hides pages by what this process heard. */
function fileSystemCacheOf(load: NodeJS.Require): new (context: object) => FileSystemCache {
  const paths = [FILES_MODULE, TAGS_MODULE].map((name) => load.resolve(name));
  const shared = paths.map((path) => load.cache[path]);
  for (const path of paths) delete load.cache[path];
  try {
    return load(FILES_MODULE).default;
  } finally {
    for (const [at, path] of paths.entries()) {
      if (shared[at]) load.cache[path] = shared[at];
      else delete load.cache[path];
    }
  }
}

/** The pages that `next build` left on disk. Their layout changes between versions, so Next.js's own cache reads them. */
export class Prerendered {
  /** In epoch milliseconds. `next build` writes its id before it renders any page. */
  readonly builtAt: number;
  readonly #reader: FileSystemCache;
  readonly #writer: FileSystemCache;
  /** Next.js 15 has none, and takes no lifetime from a handler. */
  readonly #hasStaleTags: boolean;
  readonly #manifest: Manifest | undefined;

  /** Throws if this Next.js keeps its cache elsewhere. */
  constructor(serverDistDir: string, { fs, flushToDisk }: HandlerContext) {
    // The copy that runs the app, and not one that a bundler would take in.
    const load = createRequire(resolve(serverDistDir, 'index.js'));
    const Files = fileSystemCacheOf(load);
    const { tagsManifest, areTagsStale } = load(TAGS_MODULE);
    const context = { fs, serverDistDir, revalidatedTags: [], maxMemoryCacheSize: MEMORY_BYTES };
    this.#reader = new Files({ ...context, flushToDisk: false });
    this.#writer = new Files({ ...context, flushToDisk });
    this.builtAt = statSync(join(serverDistDir, '../BUILD_ID')).mtimeMs;
    this.#hasStaleTags = areTagsStale !== undefined;
    if (this.#hasStaleTags) tagsManifest.set(STALE_TAG, { stale: Infinity });
    else this.#manifest = JSON.parse(readFileSync(join(serverDistDir, '../prerender-manifest.json'), 'utf8'));
  }

  get(key: string, context: object): Promise<DatedEntry | null> {
    return this.#reader.get(key, context);
  }

  /** So that a cluster which has lost its rows does not go back to the build's page. */
  replace(key: string, value: PageEntry['value'], context: object): Promise<void> {
    return this.#writer.set(key, value, context);
  }

  /** The page, in the form for which Next.js serves it and, if it is stale or past its time, renders it again. */
  served(page: DatedEntry, isStale: boolean, now: number): DatedEntry {
    if (this.#hasStaleTags)
      return isStale ? { ...page, value: withTags(page.value, [...tagsOf(page.value), STALE_TAG]) } : page;
    const isDue = now - page.lastModified > 1000 * (page.cacheControl?.revalidate || Infinity);
    return isStale || isDue ? { ...page, lastModified: OUTDATED } : page;
  }

  /** With `dynamicParams = false`, Next.js 15 answers a miss with 404, and never renders the page again. */
  mustBeServed(key: string): boolean {
    const path = key.replace(/^\/route-cache\/.*?\/\$/, '').replace(/^\/index$/, '/');
    const source = this.#manifest?.routes[path]?.srcRoute;
    return typeof source === 'string' && this.#manifest?.dynamicRoutes[source]?.fallback === false;
  }
}
