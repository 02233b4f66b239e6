import type { Log } from '../base/log.js';
import { DURATION, NAME, rule } from '../base/options.js';
import { parseAddress } from '../cluster/address.js';

/** A sign that a strategy which answers would not find this node's peers. */
export interface Doubt {
  /** What is wrong, and what to check. */
  readonly reason: string;
  /** What it finds instead. A peer at one of these shows that it works. */
  readonly others: readonly string[];
}

/** What a strategy is told of the node that it searches for. */
export interface DiscoveryContext {
  readonly name: string;
  readonly cluster: string;
  /** Names this run of the node. */
  readonly id: string;
  /** The `host:port` that the node is bound to. The host may be `0.0.0.0` or `[::]`. */
  readonly listen: string;
  /** The node's `advertise`, or else `listen`. */
  readonly address: string;
  /** It is a client that searches. That has no address, so nothing is to be registered for it. */
  readonly isClient?: boolean;
  /** Aborts when the node closes, and before the strategy is called again. */
  readonly signal: AbortSignal;
  /** Hands over addresses, each a `host:port`. It also says that the strategy works, even with none. */
  found(addresses: readonly string[]): void;
  /** @internal Says that the strategy does not find even this node, or with `undefined` that it does. */
  doubt?(doubt: Doubt | undefined): void;
  /** @internal A function, so that printing a context shows no secret. */
  secrets(): readonly string[];
  /** @internal */
  readonly log: Log;
}

/** A way to learn the addresses of other nodes. It can only add: no answer drops a link. */
export interface Discovery {
  /** Stands for the strategy in logs and in `health()`. */
  readonly name: string;
  /**
   * Called once the node listens. If it gives addresses, it is called again within `intervalMs`. If it gives nothing,
   * it is left to call `found` until `signal` aborts. If it throws, it is called again with backoff.
   */
  // biome-ignore lint/suspicious/noConfusingVoidType: a function with no return statement has to fit
  search(context: DiscoveryContext): readonly string[] | void | Promise<readonly string[] | void>;
  /** Withdraws what `search` registered. `close()` waits up to two seconds for it. */
  leave?(context: DiscoveryContext): unknown;
  /** Default: 5,000. */
  readonly intervalMs?: number;
  /** The node's `listen`, where its options give none. */
  readonly listen?: string;
  /** Its first answer names every running node, so a node that is alone need not wait `joinTimeoutMs`. */
  readonly complete?: boolean;
  /** @internal It searches the host or the network, where it would find other apps' nodes too. */
  readonly findsStrangers?: boolean;
  /** @internal It signs what it sends. */
  readonly needsSecret?: boolean;
  /** @internal The host that others dial, for a node that listens on every interface. */
  readonly advertiseHost?: string;
  /** @internal It finds only those that announce themselves too, which a client does not. */
  readonly isForMembers?: boolean;
  /** @internal It stands for another strategy, which depends on the node. */
  choose?(hasSecret: boolean): Choice;
}

/** The part of a strategy that its own file makes. */
export type Finder = Pick<Discovery, 'search' | 'leave' | 'intervalMs'>;

export interface Choice {
  readonly strategy: Discovery;
  /** Why `auto` took it. */
  readonly reason?: string;
}

export const DISCOVERY = rule(
  'an object with a name and a search function (and, if given, a valid leave, intervalMs, listen and complete)',
  (value) => {
    const { name, search, leave, intervalMs, listen, complete } = (value ?? {}) as Partial<Discovery>;
    return (
      NAME.accepts(name) &&
      typeof search === 'function' &&
      (leave === undefined || typeof leave === 'function') &&
      (intervalMs === undefined || DURATION.accepts(intervalMs)) &&
      (listen === undefined || parseAddress(listen) !== undefined) &&
      (complete === undefined || typeof complete === 'boolean')
    );
  },
);
