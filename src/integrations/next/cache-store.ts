import { LRUCache } from 'lru-cache';
import { checkVersion } from '../../base/dependency.js';
import { MIB, RESERVED_LIVE } from '../../base/limits.js';
import { checkOptions, DURATION, invalidOption, type Rules, rule, wholeNumber } from '../../base/options.js';
import { isPromise } from '../../base/soon.js';
import type { ClientCache } from '../../client/cache.js';
import { type NodeOrClient, PREFIX, readyHost, type StoreHost } from '../../client/store-options.js';
import { STAMPS_PER_MS } from '../../codec/records.js';
import type { Cache } from '../../tables/cache/cache.js';
import { shortKey } from '../short-key.js';

export interface HandlerOptions {
  /** Gives the node, as `sharedNode` does, or a client, as `connect` does. It is not called during `next build`. */
  node: () => NodeOrClient | Promise<NodeOrClient>;
  /** Apps with different prefixes share no entry and no tag. Default: `''`. */
  prefix?: string;
  /** The most bytes of entries that this node keeps. Default: 100 MiB. */
  maxBytes?: number;
  /** How long a request waits for a node that is still joining. Default: 60,000. */
  readyTimeoutMs?: number;
}

/** How long after a revalidation the old entries may still be served, in seconds. Left out, they may not. */
export interface Durations {
  expire?: number;
}

/** Its times are by Next.js's clock. */
export interface Item<Content> {
  readonly content: Content;
  readonly tags: readonly string[];
  readonly madeAt: number;
}

const RULES: Rules<HandlerOptions> = {
  node: rule(
    'a function that gives the node, such as () => sharedNode(options)',
    (value) => typeof value === 'function',
  ),
  prefix: PREFIX,
  maxBytes: wholeNumber(1),
  readyTimeoutMs: DURATION,
};
/** The `expire` of the profile 'max'. */
const YEAR_SECONDS = 365 * 86_400;
/** A deleted tag keeps only its time, so a shorter `expire` is rounded down to one of these, and goes in its name. */
const GRACES_SECONDS = [30 * 86_400, 7 * 86_400, 86_400, 21_600, 3600, 1800, 600, 300, 60, 30, 10, 5, 1];
const MAX_BUILD_ITEMS = 1000;

/** The clock that Next.js compares an entry's time with. */
export function nextNow(): number {
  return performance.timeOrigin + performance.now();
}

export function isBuilding(): boolean {
  return process.env.NEXT_PHASE === 'phase-production-build';
}

/** No row has the tag that `stale` gives. Deleting it removes nothing, and only leaves the time. */
const [expired, stale] = ['expired', 'stale'].map((kind) => (tag: string) => `${kind}:${tag}`);
const staleFor = (seconds: number, tag: string): string => `stale ${seconds}:${tag}`;

type Freshness = 'fresh' | 'stale' | 'expired';
type NextCache = Cache<unknown, string> | ClientCache<unknown, string>;

/** The tags whose deletion records one revalidation. */
function recordsOf(tag: string, durations: Durations | undefined): string[] {
  const expire = durations ? (durations.expire ?? Infinity) : 0;
  if (expire >= YEAR_SECONDS) return [stale(tag)];
  const grace = GRACES_SECONDS.find((seconds) => seconds <= expire);
  return grace ? [stale(tag), staleFor(grace, tag)] : [expired(tag)];
}

/**
 * What revalidations have made of an entry: those that expire it, of the `expiring` tags, and those that allow stale
 * entries, of any of `tags`. `isLater` says whether one with that stamp came after the entry.
 */
async function freshnessOf(
  cache: NextCache,
  expiring: readonly string[],
  tags: readonly string[],
  isLater: (stamp: number, now: number) => boolean,
): Promise<Freshness> {
  const { stamps, now } = await cache.deletions([...expiring.map(expired), ...tags.map(stale)]);
  if (expiring.some((_, at) => isLater(stamps[at], now))) return 'expired';
  const revalidated = tags.filter((_, at) => isLater(stamps[expiring.length + at], now));
  if (revalidated.length === 0) return 'fresh';
  const graces = await cache.deletions(
    revalidated.flatMap((tag) => GRACES_SECONDS.map((seconds) => staleFor(seconds, tag))),
  );
  const isOver = (stamp: number, at: number): boolean =>
    isLater(stamp, now) && graces.now - stamp >= 1000 * STAMPS_PER_MS * GRACES_SECONDS[at % GRACES_SECONDS.length];
  return graces.stamps.some(isOver) ? 'expired' : 'stale';
}

/** One handler's entries: in a cache of the cluster, or during a build in this process alone. */
export class NextCacheStore<Content> {
  readonly #call: string;
  readonly #kind: string;
  readonly #options: Partial<HandlerOptions> & Pick<HandlerOptions, 'node'>;
  readonly #built = new LRUCache<string, Item<Content>>({ max: MAX_BUILD_ITEMS });
  #node: NodeOrClient | Promise<NodeOrClient> | undefined;

  constructor(call: string, kind: string, options: HandlerOptions) {
    checkVersion('next', 'next');
    const { node, ...others } = checkOptions(call, options, RULES);
    if (!node) throw invalidOption(`${call} has no node. Pass { node: () => sharedNode(options) }.`);
    this.#call = call;
    this.#kind = kind;
    this.#options = { node, ...others };
  }

  /** `softTags` are those that Next.js names only when it reads. */
  async get(key: string, softTags: readonly string[]): Promise<(Item<Content> & { isStale: boolean }) | undefined> {
    if (isBuilding()) {
      const built = this.#built.get(key);
      return built && { ...built, isStale: false };
    }
    const { cache, host } = await this.#open();
    const row = shortKey(key);
    const found = await cache.read(row, true);
    if (!found) return undefined;
    const item = found.value as Item<Content>;
    const state = await freshnessOf(cache, softTags, [...item.tags, ...softTags], (stamp) => stamp > found.rank);
    if (state === 'expired') return undefined;
    return { ...item, madeAt: nextNow() - Math.max(0, host.runtime.now() - item.madeAt), isStale: state === 'stale' };
  }

  /** Of an entry that is kept elsewhere. Copying a file can make it seem younger, so an earlier revalidation makes it stale. */
  async stateOf(tags: readonly string[], ageMs: number): Promise<Freshness> {
    const { cache } = await this.#open();
    const state = await freshnessOf(
      cache,
      tags,
      tags,
      (stamp, now) => stamp > 0 && now - stamp <= ageMs * STAMPS_PER_MS,
    );
    if (state !== 'fresh') return state;
    return (await freshnessOf(cache, tags, tags, (stamp) => stamp > 0)) === 'fresh' ? 'fresh' : 'stale';
  }

  /**
   * Resolves to whether the key now has a row. A revalidation since `beganAt` beats the item. One that cannot be stored
   * is logged, and made again when it is read. The tag `replaces` expires in the same write.
   */
  async set(
    key: string,
    item: Item<Content>,
    beganAt: number,
    expireSeconds = Infinity,
    replaces?: string,
  ): Promise<boolean> {
    if (expireSeconds <= 0) return false;
    if (isBuilding()) {
      this.#built.set(key, item);
      return false;
    }
    const { cache, host } = await this.#open();
    const row = shortKey(key);
    const stored = { ...item, madeAt: host.runtime.now() - (nextNow() - item.madeAt) };
    try {
      await cache.fill(row, stored, nextNow() - beganAt, { ttlMs: 1000 * expireSeconds, tags: item.tags.map(expired) });
    } catch (error) {
      await cache.delete(row);
      host.log.error('Could not cache an entry of Next.js', error);
    }
    if (replaces !== undefined) await cache.deleteByTag(expired(replaces));
    await host.waits.spread();
    return !host.life.closing && cache.has(row);
  }

  async revalidate(tags: readonly string[], durations: Durations | undefined): Promise<void> {
    if (isBuilding()) return;
    const { cache, host } = await this.#open();
    await Promise.all(tags.flatMap((tag) => recordsOf(tag, durations)).map((record) => cache.deleteByTag(record)));
    await host.waits.spread();
  }

  report(message: string, error: unknown): void {
    this.#open().then(
      ({ host }) => host.log.error(message, error),
      () => {},
    );
  }

  /** A dump leaves the cache out, since a restored entry would be newer than the revalidations of its soft tags. */
  async #open(): Promise<{ cache: NextCache; host: StoreHost }> {
    const { node, prefix = '', maxBytes = 100 * MIB, readyTimeoutMs } = this.#options;
    this.#node ??= node();
    if (isPromise(this.#node)) {
      this.#node = await this.#node.catch((error) => {
        this.#node = undefined;
        throw error;
      });
    }
    const host = await readyHost(this.#call, this.#node, readyTimeoutMs);
    return { host, cache: host.tables.cache(`${RESERVED_LIVE}${this.#kind}:${prefix}`, { maxBytes }) };
  }
}
