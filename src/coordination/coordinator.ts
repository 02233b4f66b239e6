import type { TablemeshError } from '../base/error.js';
import { RESERVED } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { rule } from '../base/options.js';
import type { Runtime } from '../base/runtime.js';
import type { Packed } from '../codec/entry.js';
import type { Lease } from '../consensus/lease.js';

/** The name under which the group's leader is looked up, and locks in a coordinator. */
export const ARBITER = `${RESERVED}arbiter`;

/** A store with consensus that Tasks, Config and Atomic defer to, such as `etcdCoordinator` gives. */
export interface Coordinator {
  readonly kind: 'coordinator';
  readonly name: string;
  /** @internal `changed` is called when a lease begins or ends. */
  permits(host: CoordinatorHost, changed: () => void): Permits;
  /** @internal */
  settings(host: CoordinatorHost): SettingStore;
}

export interface CoordinatorHost {
  readonly name: string;
  readonly cluster: string;
  readonly runtime: Runtime;
  readonly log: Log;
}

/** What allows a node to run singletons and partitions. */
export interface Permits {
  /** They run only while it is held. */
  readonly lease: Lease | undefined;
  /** Why there is no lease, once that is known. */
  readonly refusal: TablemeshError | undefined;
  /** Takes `key` under the present lease. Resolves to `undefined` if another node has it, or on any failure. */
  lock(key: string): Promise<Lock | undefined>;
  /** Never rejects. */
  close(): Promise<void>;
}

export interface Lock {
  /** Higher than that of every earlier holder. */
  readonly token: number;
  /** Never rejects. */
  release(): Promise<void>;
}

export interface StoredSetting {
  readonly key: string;
  /** `undefined` records a delete. */
  readonly packed: Packed | undefined;
  /** Higher than that of every earlier change to any key. */
  readonly version: number;
}

export interface StoredSettings {
  readonly settings: readonly StoredSetting[];
  /** The store's own version when it answered. Nothing that it held is newer, not even a key that is no setting. */
  readonly revision: number;
}

/** Where Config commits. */
export interface SettingStore {
  /** Between two reads by each node. */
  readonly pollMs: number;
  /** All that was committed before the call, and is not hidden by a key above it. Rejects with `COORDINATOR_UNAVAILABLE`. */
  read(): Promise<StoredSettings>;
  /** What was committed since the last read of either kind, or `undefined` if only a whole read can tell. */
  readNews(): Promise<StoredSettings | undefined>;
  /**
   * Removes the keys below `key` too. Resolves to the new version, or to `undefined` if any key has a version past
   * `unchangedSince`. Rejects with `TIMEOUT` if the outcome is unknown.
   */
  commit(key: string, packed: Packed | undefined, unchangedSince: number): Promise<number | undefined>;
  close(): void;
}

export const COORDINATOR = rule(
  'what etcdCoordinator returned',
  (value) => typeof (value as Coordinator | null)?.permits === 'function',
);
