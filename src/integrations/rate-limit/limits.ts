import { RESERVED } from '../../base/limits.js';
import { BOOLEAN, DURATION, invalidOption, type Rules, rule } from '../../base/options.js';
import type { Atomic } from '../../coordination/atomic/index.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { checkStoreOptions, NODE, PREFIX, readyHost } from '../../node/store-options.js';
import { dateOf } from '../../tables/deadline.js';
import { type Operation, perform } from './operation.js';
import { CATCH_UP_WAIT } from './owners.js';
import { counterWindows, Router } from './router.js';
import { AtomicWindows, type Count, type Windows } from './windows.js';

export interface RateLimitStoreOptions {
  node: TablemeshNode;
  /** `false` saves each request's round trip, and lets a burst on several nodes overshoot the limit. Default: `true`. */
  exact?: boolean;
  /** Counts by atomic calls, so that a request fails where the limit could otherwise overshoot, as in a partition. */
  atomic?: Atomic;
  /** Limiters with different prefixes count apart. Default: `''`. */
  prefix?: string;
  /** How long a request waits for a node that is still joining. Default: 60,000. */
  readyTimeoutMs?: number;
}

const RULES: Rules<RateLimitStoreOptions> = {
  node: NODE,
  exact: BOOLEAN,
  atomic: rule('an Atomic', (value) => typeof (value as Atomic | null)?.setNew === 'function'),
  prefix: PREFIX,
  readyTimeoutMs: DURATION,
};

/** A count as a framework gets it. */
export interface Usage {
  readonly total: number;
  /** When the window ends, by this process's clock. */
  readonly endsAt: number | undefined;
}

export function msLeft(usage: Usage | undefined): number {
  return Math.max(0, (usage?.endsAt ?? 0) - Date.now());
}

function usageOf(host: NodeHost, count: Count | undefined): Usage | undefined {
  return count && { total: count.total, endsAt: dateOf(host.runtime, count.deadline) };
}

/** A local store has no use for one, and a closed node refuses every call. */
function routerOf(node: TablemeshNode): Router | undefined {
  const host = hostOf(node);
  const { peers, life } = host;
  return peers && !life.closing ? host.shared('rate limit router', () => new Router(node, peers)) : undefined;
}

/** What the stores of all frameworks share: their options, and the way of counting that those choose. */
export class Limits {
  readonly prefix: string;
  readonly #call: string;
  readonly #options: Partial<RateLimitStoreOptions>;
  readonly #router: Router | undefined;

  /** `call` names the store in errors. */
  constructor(call: string, options: RateLimitStoreOptions) {
    this.#call = call;
    this.#options = { ...checkStoreOptions(call, options, RULES) };
    const { node, exact = true, atomic, prefix = '' } = this.#options;
    if (atomic && !exact) throw invalidOption(`${call}: atomic is always exact. Leave out atomic, or exact: false.`);
    this.prefix = prefix;
    // Now, since this node counts for others before its own first request.
    this.#router = node && exact && !atomic ? routerOf(node) : undefined;
  }

  /** Stores with the same `kind` and prefix share their counts. */
  async perform(kind: string | number, operation: Operation): Promise<{ count?: Usage; block?: Usage }> {
    const host = await this.#host();
    const limiter = `${kind}:${this.prefix}`;
    const { count, block } = await (this.#router?.perform(limiter, operation) ??
      perform(this.#windows(host, limiter), operation, host.runtime));
    if (!this.#router && operation.type === 'reset') await host.waits.spread();
    return { count: usageOf(host, count), block: usageOf(host, block) };
  }

  /** It catches up first, so that it takes every count that was answered, whatever the clocks say. */
  async resetAll(kind: string | number): Promise<void> {
    const host = await this.#host();
    await host.waits.catchUpBriefly(...CATCH_UP_WAIT);
    this.#windows(host, `${kind}:${this.prefix}`).resetAll();
    await host.waits.spread();
  }

  #host(): Promise<NodeHost> {
    return readyHost(this.#call, this.#options.node, this.#options.readyTimeoutMs);
  }

  #windows(host: NodeHost, limiter: string): Windows {
    const { atomic } = this.#options;
    return atomic
      ? new AtomicWindows(host.tables.table(`${RESERVED}exact-limit:${limiter}`), atomic, host)
      : counterWindows(host, limiter);
  }
}
