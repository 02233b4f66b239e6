import { RESERVED } from '../../base/limits.js';
import { BOOLEAN, DURATION, invalidOption, type Rules, rule } from '../../base/options.js';
import {
  checkStoreOptions,
  NODE_OR_CLIENT,
  type NodeOrClient,
  PREFIX,
  readyHost,
  type StoreHost,
  storeHostOf,
} from '../../client/store-options.js';
import type { Atomic } from '../../coordination/atomic/index.js';
import type { Counting } from '../../tables/counters/limits/counting.js';
import { type Operation, perform } from '../../tables/counters/limits/operation.js';
import { CATCH_UP_WAIT } from '../../tables/counters/limits/owners.js';
import type { Count } from '../../tables/counters/limits/windows.js';
import { dateOf } from '../../tables/deadline.js';
import { AtomicWindows } from './atomic-windows.js';

export interface RateLimitStoreOptions {
  node: NodeOrClient;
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
  node: NODE_OR_CLIENT,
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

function usageOf(host: StoreHost, count: Count | undefined): Usage | undefined {
  return count && { total: count.total, endsAt: dateOf(host.runtime, count.deadline) };
}

function atomicCounting({ tables, runtime, waits }: StoreHost, atomic: Atomic): Counting {
  const windowsOf = (limiter: string): AtomicWindows =>
    new AtomicWindows(tables.table(`${RESERVED}exact-limit:${limiter}`), atomic, runtime);
  return {
    async perform(limiter, operation) {
      const result = await perform(windowsOf(limiter), operation, runtime);
      if (operation.type === 'reset') await waits.spread();
      return result;
    },
    resetAll: (limiter) => windowsOf(limiter).resetAll(),
  };
}

/** What the stores of all frameworks share: their options, and the way of counting that those choose. */
export class Limits {
  readonly prefix: string;
  readonly #call: string;
  readonly #options: Partial<RateLimitStoreOptions>;
  readonly #counting: Counting | undefined;

  /** `call` names the store in errors. */
  constructor(call: string, options: RateLimitStoreOptions) {
    this.#call = call;
    this.#options = { ...checkStoreOptions(call, options, RULES) };
    const { node, exact = true, atomic, prefix = '' } = this.#options;
    if (atomic && !exact) throw invalidOption(`${call}: atomic is always exact. Leave out atomic, or exact: false.`);
    this.prefix = prefix;
    // Now, since this node counts for others before its own first request.
    this.#counting = node && (atomic ? atomicCounting(storeHostOf(node), atomic) : storeHostOf(node).counting(exact));
  }

  /** Stores with the same `kind` and prefix share their counts. */
  async perform(kind: string | number, operation: Operation): Promise<{ count?: Usage; block?: Usage }> {
    const host = await this.#host();
    const { count, block } = await (this.#counting as Counting).perform(`${kind}:${this.prefix}`, operation);
    return { count: usageOf(host, count), block: usageOf(host, block) };
  }

  /** It catches up first, so that it takes every count that was answered, whatever the clocks say. */
  async resetAll(kind: string | number): Promise<void> {
    const host = await this.#host();
    await host.waits.catchUpBriefly(...CATCH_UP_WAIT);
    await this.#counting?.resetAll(`${kind}:${this.prefix}`);
    await host.waits.spread();
  }

  #host(): Promise<StoreHost> {
    return readyHost(this.#call, this.#options.node, this.#options.readyTimeoutMs);
  }
}
