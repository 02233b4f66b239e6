import type { Log } from '../base/log.js';
import type { WaitOptions } from '../base/wait.js';
import type { ArrayKey, TableKey } from '../codec/array-key.js';
import type { TableType } from '../codec/entry.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import type { Replica } from '../replica/replica.js';
import type { Ephemerals } from '../sync/ephemerals.js';
import type { Notifier } from './notifier.js';

export interface DumpOptions extends WaitOptions {
  /** Dump what this node holds now, though it may lack rows of the cluster. */
  allowStale?: boolean;
}

export type RestoreMode = 'keep' | 'overwrite' | 'replace';

export interface RestoreOptions extends WaitOptions {
  /**
   * `'keep'` adds only absent keys; `'overwrite'` lets the file win; `'replace'` also deletes what the file lacks.
   * Default: `'keep'`, or with `keys` `'overwrite'`.
   */
  mode?: RestoreMode;
  /** Only these rows. One that the file lacks is an error, but in `'replace'` mode, which deletes it. */
  keys?: readonly TableKey[];
  /** Only the rows whose keys begin with this. */
  prefix?: string | ArrayKey;
  /** Rows that have expired since the dump are restored too, and live this long. */
  reviveMs?: number;
  /** Count what would change, and change nothing. */
  dryRun?: boolean;
}

export interface NodeRestoreOptions extends RestoreOptions {
  /** Only these tables. Sessions and caches follow `mode` and `reviveMs` only if they are named here. */
  tables?: readonly string[];
  /** Every table but these. */
  exclude?: readonly string[];
}

/** What a restore did to one table. Each row of the file counts once, and `removed` counts rows of the table. */
export interface TableChanges {
  name: string;
  type: TableType;
  added: number;
  changed: number;
  removed: number;
  /** The table had that value already. */
  same: number;
  /** Not written, though the table has another value or none. */
  skipped: number;
  expired: number;
}

export interface RestoreResult {
  /** Rows of the file that were written. */
  restored: number;
  /** Rows of the file that were not, whether or not the table has the same. */
  skipped: number;
  /** Rows of the file whose deadline has passed. */
  expired: number;
  /** Rows that `'replace'` or the file's logouts removed. */
  deleted: number;
  /** The caches and rate limits that were not restored, because they are in use and were not named. */
  leftOut: string[];
  tables: TableChanges[];
}

/** What tables need of their node. */
export interface TableHost {
  readonly replica: Replica;
  readonly ephemerals: Pick<Ephemerals, 'deadline'>;
  readonly notifier: Notifier;
  readonly encoder: ValueEncoder;
  readonly log: Log;
  /** Throws `CLOSED`. */
  checkOpen(): void;
  /** For a call that reads and then writes. Throws `NOT_READY` until the node is first ready. */
  checkJoined(call: string): void;
}
