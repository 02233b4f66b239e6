import type { Log } from '../base/log.js';
import type { WaitOptions } from '../base/wait.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import type { Replica } from '../replica/replica.js';
import type { Notifier } from './notifier.js';

export interface DumpOptions extends WaitOptions {
  /** Dump what this node holds now, though it may lack rows of the cluster. */
  allowStale?: boolean;
}

export type RestoreMode = 'keep' | 'overwrite' | 'replace';

export interface RestoreOptions extends WaitOptions {
  /** `'keep'` (default) adds only absent keys; `'overwrite'` lets the file win; `'replace'` also deletes what it lacks. */
  mode?: RestoreMode;
}

export interface NodeRestoreOptions extends RestoreOptions {
  /** Only these tables. Sessions and caches follow `mode` only if they are named here. */
  tables?: readonly string[];
}

export interface RestoreResult {
  restored: number;
  /** Rows of the file that were left as the table has them. */
  skipped: number;
  /** Rows of the file whose deadline has passed. */
  expired: number;
  /** The caches and rate limits that were not restored, because they are in use and were not named. */
  leftOut: string[];
}

/** What tables need of their node. */
export interface TableHost {
  readonly replica: Replica;
  readonly notifier: Notifier;
  readonly encoder: ValueEncoder;
  readonly log: Log;
  /** Throws `CLOSED`. */
  checkOpen(): void;
  /** For a call that reads and then writes. Throws `NOT_READY` until the node is first ready. */
  checkJoined(call: string): void;
}
