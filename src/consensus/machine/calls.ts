import { type ErrorCode, malformed, TablemeshError } from '../../base/error.js';
import { MIB, RESERVED_LIVE } from '../../base/limits.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';

/** The highest fencing token, and the version of the last change to the config. */
export const GROUP_STATE = `${RESERVED_LIVE}group`;
export const TICKETS = `${RESERVED_LIVE}locks`;

/** A row that an atomic call reads or writes, once encoded. */
const MAX_ROW_BYTES = 4 * MIB;
/** A batch, or an entry of the log, takes no further call past this. */
export const FULL_BYTES = MIB;
/** What a call counts for, beside its key and its value. */
export const CALL_BYTES = 400;

/** A row of another table that is written with a `swap`, if that is made. */
export type Write = readonly [table: string, key: Key, value: Packed];

export type Call =
  | readonly [op: 'get' | 'take' | 'pass', table: string, key: Key]
  | readonly [op: 'setNew', table: string, key: Key, value: Packed, ttlMs: number]
  | readonly [op: 'increment', table: string, key: Key, amount: number, ttlMs: number]
  | readonly [
      op: 'swap',
      table: string,
      key: Key,
      value: Packed | undefined,
      ttlMs: number,
      version: string,
      also?: Write,
    ]
  | readonly [op: 'enter' | 'seize' | 'leave', lock: string, ticket: string]
  | Relay;

/** A client's batch, which its member passes on. It also renews the client's lease. */
export type Relay = readonly [op: 'relay', client: string, leaseMs: number, batch: Batch];

/** A row and its version: the answer to a `get`, and to a `swap` that came too late. */
export type Reading = readonly [value: Packed | undefined, version: string];

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
}

export type Answer = boolean | number | Packed | undefined | Reading | Failure | readonly Answer[];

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
  return typeof answer === 'object' && !Array.isArray(answer);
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
