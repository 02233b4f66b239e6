import { isDeepStrictEqual } from 'node:util';
import { inQueue } from '../base/conditions.js';
import { Emitter } from '../base/emitter.js';
import { checkArgument, checkOptions, DURATION, listOf, NAME, type Rules, rule } from '../base/options.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions } from '../base/wait.js';
import { hostOf, type NodeHost } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import type { Frozen } from '../tables/row-types.js';
import type { Table } from '../tables/table/table.js';
import { FORGET_AFTER_MS, LiveRows } from './live-rows.js';

export interface BeaconOptions {
  /** How long a node that is offline stays listed. Default: ten minutes. */
  forgetAfterMs?: number;
}

export interface Registration<Meta = unknown> {
  /** This node's role. */
  resource: string;
  /** The roles that it needs. */
  requirements?: readonly string[];
  /** Passed on to those that need this node, for example the topic to send it requests on. */
  module?: string;
  meta?: Meta;
}

/** An online node that has a required role. */
export interface Provider<Meta = unknown> {
  /** The role. */
  readonly name: string;
  readonly node: string;
  readonly module: string | undefined;
  readonly meta: Frozen<Meta> | undefined;
}

export interface RegisteredNode {
  readonly node: string;
  readonly resource: string;
  readonly requirements: readonly string[];
  readonly status: 'online' | 'offline';
}

type Row<Meta> = Registration<Frozen<Meta>> & { requirements: readonly string[] };

const REGISTRATION_RULES: Rules<Registration> = {
  resource: NAME,
  requirements: listOf(NAME),
  module: NAME,
  meta: rule('any value', () => true),
};

/** A node's last confirmed registration, then those that are still on their way. The latest is in the table. */
const standingOf = (host: NodeHost): Set<object> => host.shared('beacon registrations', () => new Set());

/** Who has which role. Every node holds every registration, so lookups are local and no node is needed for them. */
export class Beacon<Meta = unknown> extends Emitter<{ change: RegisteredNode[] }> {
  /** To read and watch. The layout of its rows is no promise. */
  readonly table: Table<unknown, string>;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #rows: LiveRows<Row<Meta>>;
  #announced: unknown;

  constructor(node: TablemeshNode, options?: BeaconOptions) {
    const host = hostOf(node, 'Beacon');
    const { forgetAfterMs = FORGET_AFTER_MS } = checkOptions('Beacon', options, { forgetAfterMs: DURATION });
    super(host.log, ['change']);
    this.#node = node;
    this.#host = host;
    this.#rows = new LiveRows(node, 'beacon', { forgetAfterMs, changed: () => this.#changed() });
    this.table = this.#rows.table as Table<unknown, string>;
    this.#announced = this.#state();
  }

  /** Replaces this node's registration, and resolves once its peers hold it. If it rejects, the earlier one stands. */
  async register(registration: Registration<Meta>, options?: WaitOptions): Promise<void> {
    const { resource, requirements = [], module, meta } = checkOptions('register', registration, REGISTRATION_RULES);
    checkArgument('register', 'resource', resource, NAME);
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('register', options, WAIT_RULES);
    const host = this.#host;
    this.#rows.put({ resource, requirements: [...new Set(requirements)], module, meta } as Row<Meta>);
    const written = this.#rows.own() as Row<Meta>;
    const standing = standingOf(this.#host).add(written);
    const flushed = host.waits.flushed('all');
    const unreached = (): string[] => host.peers?.unreached() ?? [];
    const advice = (): string =>
      unreached().length > 0
        ? `None of the peers answers: ${unreached().join(', ')}. Start one of them, and register again.`
        : 'Not every online node has confirmed it. See node.health(), and register again.';
    try {
      await host.waits.until(
        'register',
        { timeoutMs, signal },
        () => (flushed() !== undefined && unreached().length === 0 ? true : undefined),
        advice,
      );
    } catch (error) {
      // A server whose registration failed does not start work, so it must not be offered.
      const wasLatest = [...standing].at(-1) === written;
      standing.delete(written);
      if (wasLatest && !host.life.closing) this.#rows.put([...standing].at(-1) as Row<Meta> | undefined);
      throw error;
    }
    for (const earlier of standing.has(written) ? standing : []) {
      if (earlier === written) break;
      standing.delete(earlier);
    }
  }

  /** Removes this node's registration, and waits for the online peers. A rejection does not bring it back. */
  async unregister(options?: WaitOptions): Promise<void> {
    checkOptions('unregister', options, WAIT_RULES);
    standingOf(this.#host).clear();
    this.#rows.put(undefined);
    await this.#node.flush(options);
  }

  /** The online providers of what this node, or the named one, requires. */
  getRequirements(nodeName?: string): Provider<Meta>[] {
    if (nodeName !== undefined) checkArgument('getRequirements', 'the name of the node', nodeName, NAME);
    const rows = this.#rows.all();
    const asking = nodeName === undefined ? this.#rows.own() : rows.find(({ node }) => node === nodeName);
    return (asking?.requirements ?? []).flatMap((name) =>
      rows
        .filter(({ resource, nodeId }) => resource === name && this.#node.isOnline(nodeId))
        .map(({ node, module, meta }) => ({ name, node, module, meta })),
    );
  }

  /** Resolves to the providers once each requirement of this node has one. */
  async waitForRequirements(options?: WaitOptions): Promise<Provider<Meta>[]> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('waitForRequirements', options, WAIT_RULES);
    const host = this.#host;
    const missing = (providers: Provider<Meta>[]): string[] =>
      this.#rows.own()?.requirements.filter((role) => !providers.some(({ name }) => name === role)) ?? [];
    const advice = (): string =>
      host.life.ready
        ? `No online node provides: ${missing(this.getRequirements()).join(', ')}.`
        : 'The node is still joining.';
    const provided = inQueue('requirements', () => {
      if (!host.life.isReady()) return undefined;
      const providers = this.getRequirements();
      return missing(providers).length === 0 ? providers : undefined;
    });
    const endsAt = host.runtime.monotonic() + timeoutMs;
    // `provided` waits for the join, and says more when that times out.
    const catchingUp = host.life.ready && host.waits.current({ timeoutMs, signal });
    if (catchingUp) await catchingUp;
    const leftMs = catchingUp ? Math.max(1, Math.ceil(endsAt - host.runtime.monotonic())) : timeoutMs;
    return host.waits.until('waitForRequirements', { timeoutMs: leftMs, signal }, provided, advice);
  }

  /** Every registered node, by name. */
  nodes(): RegisteredNode[] {
    return this.#rows.all().map(({ node, nodeId, resource, requirements }) => ({
      node,
      resource,
      requirements,
      status: this.#node.isOnline(nodeId) ? 'online' : 'offline',
    }));
  }

  #state(): unknown {
    return this.#rows.all().map((row) => [row, this.#node.isOnline(row.nodeId)]);
  }

  #changed(): void {
    const state = this.#state();
    if (isDeepStrictEqual(state, this.#announced)) return;
    this.#announced = state;
    this.#host.waits.recheck();
    this.emit('change', this.nodes());
  }
}
