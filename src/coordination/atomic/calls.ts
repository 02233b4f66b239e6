import { type ErrorCode, TablemeshError } from '../../base/error.js';
import { MIB, RESERVED, RESERVED_LIVE } from '../../base/limits.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import type { Progress } from '../../node/host.js';

/** The singleton task. */
export const ARBITER = `${RESERVED}arbiter`;
/** Gives the number of the arbiter's term, once it takes calls. */
export const TERM_TOPIC = `${RESERVED}atomic-term`;
/** Takes a {@link Batch}, and gives a {@link Reply}, or `undefined` if it has not touched the batch and never will. */
export const CALLS_TOPIC = `${RESERVED}atomic-calls`;
export const TICKETS = `${RESERVED_LIVE}locks`;

/** A row that an atomic call reads or writes, once encoded. */
const MAX_ROW_BYTES = 4 * MIB;
/** A batch, or a round, takes no further call past this. Two rounds then always fit one value. */
export const FULL_BYTES = MIB;
/** What a call counts for, beside its key and its value. */
export const CALL_BYTES = 400;

export type Call =
  | readonly [op: 'get' | 'take' | 'pass', table: string, key: Key]
  | readonly [op: 'setNew', table: string, key: Key, value: Packed, ttlMs: number]
  | readonly [op: 'increment', table: string, key: Key, amount: number, ttlMs: number]
  | readonly [op: 'swap', table: string, key: Key, value: Packed | undefined, ttlMs: number, version: string]
  | readonly [op: 'enter' | 'leave', lock: string, ticket: string];

/** A row and its version: the answer to a `get`, and to a `swap` that came too late. */
export type Reading = readonly [value: Packed | undefined, version: string];

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
}

export type Answer = boolean | number | Packed | undefined | Reading | Failure;

/** A node has one under way at a time, and sends it again until it is answered. */
export interface Batch {
  /** No other term takes it, so one that was held up on its way cannot take effect after a later answer. */
  readonly term: number;
  /** The id of the node's run. */
  readonly caller: string;
  readonly number: number;
  /** The caller's plain writes, which the calls must see. */
  readonly after: Progress;
  /** It is not sent again after this long. */
  readonly leftMs: number;
  /** `undefined` where its caller has given up. */
  readonly calls: readonly (Call | undefined)[];
}

export interface Reply {
  /** To the first calls, or to all. The others were not made. */
  readonly answers: readonly Answer[];
  /** A node that has the arbiter's writes up to here, and those in `records`, shows the results. */
  readonly after: Progress;
  readonly records?: Buffer;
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
