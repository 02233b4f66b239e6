import { LRUCache } from 'lru-cache';
import { MIB, RESERVED_LIVE } from '../../base/limits.js';
import { checkOptions, DURATION, invalidOption, type Rules, rule, wholeNumber } from '../../base/options.js';
import type { NodeHost } from '../../node/host.js';
import { PREFIX, readyHost } from '../../node/lent-node.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Cache } from '../../table/cache/cache.js';
import { shortKey } from '../short-key.js';

export interface HandlerOptions {
  /** Gives the node, as `sharedNode` does. It is not called during `next build`. */
  node: () => TablemeshNode;
  /** Apps with different prefixes share no entry and no tag. Default: `''`. */
  prefix?: string;
  /** The most bytes of entries that this node keeps. Default: 100 MiB. */
  maxBytes?: number;
  /** How long a request waits for a node that is still joining. Default: 30,000. */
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
const MAX_BUILD_ITEMS = 1000;

/** The clock that Next.js compares an entry's time with. */
export function nextNow(): number {
  return performance.timeOrigin + performance.now();
}

function isBuilding(): boolean {
  return process.env.NEXT_PHASE === 'phase-production-build';
}

/** No row has the tag that `stale` gives. Deleting it removes nothing, and only leaves the time. */
const [expired, stale] = ['expired', 'stale'].map((kind) => (tag: string) => `${kind}:${tag}`);

/** One handler's entries: in a cache of the cluster, or during a build in this process alone. */
export class Shelf<Content> {
  readonly #call: string;
  readonly #kind: string;
  readonly #options: Partial<HandlerOptions> & Pick<HandlerOptions, 'node'>;
  readonly #built = new LRUCache<string, Item<Content>>({ max: MAX_BUILD_ITEMS });
  #node: TablemeshNode | undefined;

  constructor(call: string, kind: string, options: HandlerOptions) {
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
    const item = cache.get(row) as Item<Content> | undefined;
    if (!item || cache.predates(row, softTags.map(expired))) return undefined;
    const isStale = cache.predates(row, [...item.tags, ...softTags].map(stale));
    return { ...item, madeAt: nextNow() - Math.max(0, host.runtime.now() - item.madeAt), isStale };
  }

  /** A revalidation since `beganAt` beats the item. One that cannot be stored is logged, and made again when it is read. */
  async set(key: string, item: Item<Content>, beganAt: number, expireSeconds = Infinity): Promise<void> {
    if (expireSeconds <= 0) return;
    if (isBuilding()) return void this.#built.set(key, item);
    const { cache, host } = await this.#open();
    const row = shortKey(key);
    const stored = { ...item, madeAt: host.runtime.now() - (nextNow() - item.madeAt) };
    try {
      cache.fill(row, stored, nextNow() - beganAt, { ttlMs: 1000 * expireSeconds, tags: item.tags.map(expired) });
    } catch (error) {
      cache.delete(row);
      host.log.error('Could not cache an entry of Next.js', error);
    }
  }

  async revalidate(tags: readonly string[], durations: Durations | undefined): Promise<void> {
    if (isBuilding()) return;
    const { cache, host } = await this.#open();
    const mayServeStale = durations !== undefined && (durations.expire ?? Infinity) >= YEAR_SECONDS;
    for (const tag of tags) cache.deleteByTag(mayServeStale ? stale(tag) : expired(tag));
    await host.waits.flushBriefly(host.settings.heartbeatMs);
  }

  /** A dump leaves the cache out, since a restored entry would be newer than the revalidations of its soft tags. */
  async #open(): Promise<{ cache: Cache<unknown, string>; host: NodeHost }> {
    const { node, prefix = '', maxBytes = 100 * MIB, readyTimeoutMs } = this.#options;
    this.#node ??= node();
    const host = await readyHost(this.#call, this.#node, readyTimeoutMs);
    return { host, cache: host.tables.cache(`${RESERVED_LIVE}${this.#kind}:${prefix}`, { maxBytes }) };
  }
}
