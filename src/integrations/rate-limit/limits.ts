import { RESERVED } from '../../base/limits.js';
import { DURATION, type Rules, rule } from '../../base/options.js';
import { checkStoreOptions, NODE, PREFIX, readyHost } from '../../node/lent-node.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Atomic } from '../../services/atomic/index.js';
import { ExactWindows, MergingWindows, type Windows } from './windows.js';

export interface RateLimitStoreOptions {
  node: TablemeshNode;
  /** Makes the limit exact, for one trip to the arbiter with each request. */
  atomic?: Atomic;
  /** Limiters with different prefixes count apart. Default: `''`. */
  prefix?: string;
  /** How long a request waits for a node that is still joining. Default: 30,000. */
  readyTimeoutMs?: number;
}

const RULES: Rules<RateLimitStoreOptions> = {
  node: NODE,
  atomic: rule('an Atomic', (value) => typeof (value as Atomic | null)?.setNew === 'function'),
  prefix: PREFIX,
  readyTimeoutMs: DURATION,
};

/** What the stores of all frameworks share: their options, and the tables that those lead to. */
export class Limits {
  readonly prefix: string;
  readonly #call: string;
  readonly #options: Partial<RateLimitStoreOptions>;

  /** `call` names the store in errors. */
  constructor(call: string, options: RateLimitStoreOptions) {
    this.#call = call;
    this.#options = { ...checkStoreOptions(call, options, RULES) };
    this.prefix = this.#options.prefix ?? '';
  }

  /** Stores with the same `kind` and prefix share their counts. */
  async windows(kind: string | number | undefined): Promise<Windows> {
    const { node, atomic, readyTimeoutMs } = this.#options;
    const host = await readyHost(this.#call, node, readyTimeoutMs);
    const name = `${kind}:${this.prefix}`;
    return atomic
      ? new ExactWindows(host.tables.table(`${RESERVED}exact-limit:${name}`), atomic, host)
      : new MergingWindows(host.tables.counters(`${RESERVED}rate-limit:${name}`), host);
  }
}
