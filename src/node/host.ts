import type { Problem } from '../admin/health.js';
import type { Log } from '../base/log.js';
import { invalidOption } from '../base/options.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import type { Catalog } from '../tables/catalog.js';
import type { Engine } from './engine.js';
import { RankedRows } from './ranked-rows.js';
import type { Waits } from './waits.js';

export type { Progress } from './ranked-rows.js';
export { WITNESS_TOPIC } from './ranked-rows.js';

/** A node gives its host under this key. It is registered, so that another copy of the package finds it too. */
export const HOST: unique symbol = Symbol.for('tablemesh.host');

/**
 * All that services, sessions and integrations may use of a node beyond its public calls. The node may come from
 * another copy of the package, so never test what it gives with `instanceof`.
 */
export interface NodeHost {
  readonly name: string;
  readonly cluster: string;
  /** The clock, timers and chance. */
  readonly runtime: Runtime;
  readonly log: Log;
  readonly settings: Settings;
  readonly encoder: ValueEncoder;
  /** Opens tables with reserved names, and merging rows. */
  readonly tables: Pick<Catalog, 'table' | 'cache' | 'counters' | 'merging'>;
  readonly rankedRows: RankedRows;
  readonly life: Pick<
    Engine,
    'ready' | 'doubt' | 'closing' | 'stopped' | 'failure' | 'isReady' | 'checkOpen' | 'checkJoined'
  >;
  readonly waits: Pick<Waits, 'until' | 'current' | 'spread' | 'recheck' | 'flushed' | 'catchUpBriefly'>;
  /** Absent for a local store. */
  readonly peers: Peers | undefined;
  /** `close()` awaits these while the node still takes writes. */
  readonly beforeClose: Set<() => unknown>;
  /** `health()` adds what these return. */
  readonly problems: Set<() => Problem[]>;
  /** Makes `make`'s result once for each key, so that all objects of one service on a node share their state. */
  shared<State>(key: string, make: () => State): State;
}

export interface Peers {
  /** A later run of this node will have the same address, so the peers go on dialling it. */
  readonly returns: boolean;
  /** How many are online. */
  count(): number;
  has(name: string): boolean;
  /** The addresses of the `peers` option, while this node has no link at all. */
  unreached(): string[];
  /** The names of those that are online and have not fallen silent. */
  answering(): string[];
  /** Calls `stalled` if that peer stops answering, which takes it out of those until it is heard from. */
  watch(name: string, stalled: () => void): Cancel | undefined;
}

export function isNode(node: unknown): boolean {
  return Boolean((node as { [HOST]?: NodeHost } | null | undefined)?.[HOST]);
}

/** `call` names the class that was given `node`, for the error. */
export function hostOf(node: unknown, call = 'tablemesh'): NodeHost {
  if (!isNode(node)) throw invalidOption(`${call}: node must be what createNode returned.`);
  return (node as { [HOST]: NodeHost })[HOST];
}

export function createHost(engine: Engine, waits: Waits, tables: Catalog, returns: boolean): NodeHost {
  const { name, cluster, runtime, log, encoder, mesh } = engine;
  const states = new Map<string, unknown>();
  return {
    name,
    cluster,
    runtime,
    log,
    settings: engine.replica.settings,
    encoder,
    tables,
    rankedRows: new RankedRows(engine),
    life: engine,
    waits,
    peers: mesh && {
      returns,
      count: () => mesh.links.size,
      has: (peer) => mesh.roster.find(peer) !== undefined,
      unreached: () =>
        mesh.links.size > 0 ? [] : mesh.dialer.unreached.filter(({ seed }) => seed).map(({ address }) => address),
      answering: () => engine.answeringPeers(),
      watch: (peer, stalled) => engine.watchPeer(peer, stalled),
    },
    beforeClose: new Set(),
    problems: new Set(),
    shared<State>(key: string, make: () => State): State {
      if (!states.has(key)) states.set(key, make());
      return states.get(key) as State;
    },
  };
}
