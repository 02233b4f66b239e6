import type { Problem } from '../admin/health.js';
import type { BackupReport } from '../admin/protocol.js';
import type { Log } from '../base/log.js';
import { invalidOption } from '../base/options.js';
import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Key } from '../codec/entry.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import type { Group } from '../consensus/group.js';
import type { Reading } from '../consensus/machine/calls.js';
import type { Catalog } from '../tables/catalog.js';
import type { Counting } from '../tables/counters/limits/counting.js';
import type { SessionCalls, SessionTerms } from '../tables/sessions/calls.js';
import type { Shape } from '../tables/table/shape.js';
import type { Engine } from './engine.js';
import type { Waits } from './waits.js';

/** A node gives its host under this key. It is registered, so that another copy of the package finds it too. */
export const HOST: unique symbol = Symbol.for('tablemesh.host');
/** The same for a client. */
export const CLIENT_HOST: unique symbol = Symbol.for('tablemesh.clientHost');

/**
 * All that services, sessions and integrations may use of a node beyond its public calls. The node may come from
 * another copy of the package, so never test what it gives with `instanceof`.
 */
export interface NodeHost {
  readonly name: string;
  /** As `node.id`. */
  readonly id: string;
  readonly cluster: string;
  /** The clock, timers and chance. */
  readonly runtime: Runtime;
  readonly log: Log;
  readonly settings: Settings;
  readonly encoder: ValueEncoder;
  /** Opens tables with reserved names, and merging rows. */
  readonly tables: Pick<Catalog, 'table' | 'cache' | 'counters' | 'merging' | 'reloads'>;
  sessions(terms: SessionTerms): SessionCalls;
  /** For rate limits. If it is `exact`, this node counts some of the keys for all from now on. */
  counting(exact: boolean): Counting;
  readonly group: Pick<
    Group,
    'want' | 'ask' | 'changed' | 'lease' | 'leaseWatchers' | 'hasLeader' | 'refuses' | 'noQuorum'
  >;
  /** Sends this node's plain writes so far, and gives its origin and the stamp of the last. */
  sendWrites(): { origin: number; written: number };
  /** A row of a plain table, and its version. */
  peek(table: string, key: Key): Reading;
  /** `undefined` unless it is a table of this node. */
  shapeOf(table: unknown): Shape | undefined;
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
  /** The dashboard shows what these return. */
  readonly backupReports: Set<() => BackupReport>;
  /** Makes `make`'s result once for each key, so that all objects of one service on a node share their state. */
  shared<State>(key: string, make: () => State): State;
}

export interface Peers {
  /** How many are online. */
  count(): number;
  /** The names of those. */
  names(): string[];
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

export function isClient(node: unknown): boolean {
  return typeof node === 'object' && node !== null && CLIENT_HOST in node;
}

/** `call` names the class that was given `node`, for the error. */
export function hostOf(node: unknown, call = 'tablemesh'): NodeHost {
  if (isClient(node)) throw invalidOption(`${call} needs a member, which createNode makes. A client will not do.`);
  if (!isNode(node)) throw invalidOption(`${call}: node must be what createNode returned.`);
  return (node as { [HOST]: NodeHost })[HOST];
}
