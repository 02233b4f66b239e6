import { type ErrorCode, malformed, TablemeshError } from '../../base/error.js';
import { MIB, RESERVED_LIVE } from '../../base/limits.js';
import type { Entry, Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import type { Store } from '../../replica/store.js';

/** The highest fencing token, and the version of the last change to the config. */
export const GROUP_STATE = `${RESERVED_LIVE}group`;
export const TICKETS = `${RESERVED_LIVE}locks`;

/** A row that an atomic call reads or writes, once encoded. */
export const MAX_ROW_BYTES = 4 * MIB;
/** A batch, or an entry of the log, takes no further call past this. */
export const FULL_BYTES = MIB;
/** What a call counts for, beside its key and its value. */
export const CALL_BYTES = 400;

export const MAX_TRANSACTION_ROWS = 5000;
export const MAX_TRANSACTION_BYTES = 8 * MIB;

/** How long a written row lives. One that exists may keep its deadline: `always`, or if it has any. */
export type Lifetime = readonly [ttlMs: number, keeps?: 'always' | 'if set'];

export type RowCall =
  | readonly [op: 'get' | 'take', table: string, key: Key]
  | readonly [op: 'setNew', table: string, key: Key, value: Packed, lifetime: Lifetime]
  | readonly [op: 'increment', table: string, key: Key, amount: number, lifetime: Lifetime];

/** A row as a transaction saw it. */
export type Read = readonly [table: string, key: Key, version: string];
/** With no value, a delete. */
export type Change = readonly [table: string, key: Key, value?: Packed, lifetime?: Lifetime];

/**
 * Makes the changes unless a row that was read has changed, or is another's to write. Then the transaction of that
 * number gets a turn, which is kept for `keepMs`. `await` only asks whether the turn has come.
 */
export type Commit = readonly [
  op: 'commit' | 'await',
  number: number,
  keepMs: number,
  reads: readonly Read[],
  changes: readonly Change[],
];

export type Call =
  | RowCall
  | Commit
  | readonly [op: 'pass', number: number]
  | readonly [op: 'enter' | 'seize' | 'leave', lock: string, ticket: string, permits?: number]
  | Relay;

/** A client's batch, which its member passes on. It also renews the client's lease. */
export type Relay = readonly [op: 'relay', client: string, leaseMs: number, batch: Batch];

export type Reading = readonly [value: Packed | undefined, version: string];
/** A read by its position, and the row as it now is, if the answer has room for that. */
export type Stale = readonly [at: number, reading?: Reading];
/** The position of a change that is another's turn, or else -1 and the reads that are out of date. */
export type Conflict = readonly [kept: number, stale: readonly Stale[]];
/** The answer to a call that would write a row which is kept for another. */
export const NOT_YET = null;

/** Of those that a node decided as the leader, `update` among them. */
export interface TransactionCounts {
  commits: number;
  conflicts: number;
}

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
}

export type Answer =
  boolean | number | Packed | undefined | typeof NOT_YET | Reading | Conflict | Failure | readonly Answer[];

/** A node has one under way at a time, and sends it again until it is answered. */
export interface Batch {
  readonly number: number;
  /** The caller's origin, and the stamp of its last plain write, which the calls must see. */
  readonly origin: number;
  readonly written: number;
  /** It is not sent again after this long. */
  readonly leftMs: number;
  /** `undefined` where its caller has given up. */
  readonly calls: readonly (Call | undefined)[];
}

export function checkBatch(given: unknown): Batch {
  const batch = given as Batch | undefined;
  const numbers = [batch?.number, batch?.leftMs, batch?.origin, batch?.written];
  if (Array.isArray(batch?.calls) && numbers.every((one) => typeof one === 'number' && one >= 0)) return batch;
  throw malformed('a batch of atomic calls is not one');
}

export function isFailure(answer: Answer): answer is Failure {
  return typeof answer === 'object' && answer !== null && !Array.isArray(answer);
}

/** Whether it matters to its user if the call was made and not answered. A ticket is given back in any case. */
export function mayChange(call: Call): boolean {
  return call[0] === 'commit' ? call[4].length > 0 : !['get', 'await', 'enter', 'seize'].includes(call[0]);
}

export function sizeOf(call: Call | undefined): number {
  const ofRow = ([table, key, value]: readonly unknown[]): number =>
    CALL_BYTES + 3 * (String(table).length + String(key).length) + (typeof value === 'string' ? value.length : 0);
  if (!call) return 0;
  if (call[0] === 'relay') return call[3].calls.reduce((bytes, one) => bytes + sizeOf(one), CALL_BYTES);
  if (call[0] !== 'commit' && call[0] !== 'await') return ofRow(call.slice(1));
  return [...call[3], ...call[4]].reduce((bytes, row) => bytes + ofRow(row), 0);
}

/** Empty for a row that is absent. */
export function versionOf(row: Entry | undefined): string {
  return row ? `${row.rankStamp} ${row.rankOrigin}` : '';
}

export function readingOf(store: Store | undefined, key: Key): Reading {
  const row = store && store.slotOf(key) >= 0 ? store.entriesOf(key)[0] : undefined;
  return [row?.value, versionOf(row)];
}

/** Tells rows apart across tables, and the key 1 from '1'. */
export function rowId(table: string, key: Key): string {
  return `${table.length}${typeof key === 'string' ? ' ' : '#'}${table}${key}`;
}

export function checkSize(table: string, key: Key, value: Packed | undefined): Packed | undefined {
  if (value === undefined || value.length <= MAX_ROW_BYTES) return value;
  throw new TablemeshError(
    'LIMIT_EXCEEDED',
    `${describeRow(table, key)} is over ${MAX_ROW_BYTES / MIB} MiB, the most for an atomic call. Nothing was changed.`,
  );
}
