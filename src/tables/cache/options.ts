import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import { BOOLEAN, DURATION, either, type Rule, type Rules, rule, TEXT, TTL, wholeNumber } from '../../base/options.js';
import { WAIT_RULES, type WaitOptions } from '../../base/wait.js';
import type { Key, Packed } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';
import type { WriteOptions } from '../deadline.js';
import type { Input } from '../row-types.js';

export interface CacheOptions {
  /** The most rows that this node keeps. With neither bound, what another node stated, or else 10,000. */
  max?: number;
  /** The most bytes that this node keeps: of keys, encoded values, and what each row costs beside them. */
  maxBytes?: number;
  /** The default for writes. */
  ttlMs?: number;
  /** For this long after its `ttlMs`, `fetch` still answers with a row while it loads it again. Use one value on all nodes. */
  staleMs?: number;
  /** How long `fetch` waits for another node's load before it loads here. Default: while that load goes on. */
  peerWaitMs?: number;
  /** Store what `JSON.stringify` keeps of a value, such as an ORM's document. Dates then read back as strings. */
  json?: boolean;
}

export interface CacheWriteOptions extends WriteOptions {
  /** `deleteByTag` with any of these removes the row. */
  tags?: readonly string[];
}

export interface FetchOptions extends WaitOptions, CacheWriteOptions {}

/** `signal` aborts when nobody waits for the result any more. A result of `undefined` is not cached. */
export type Loader<Value, RowKey extends Key = Key> = (
  key: RowKey,
  context: { signal: AbortSignal },
) => Input<Value> | undefined | PromiseLike<Input<Value> | undefined>;

/** The keys of a cache that are of the same kind as the one given. Not its literal type, which a loader could compare with no other. */
export type KeyLike<Given, RowKey extends Key> = RowKey & (Given extends string ? string : number);

/** A row, for the stores that judge it by its times. `rank` is the stamp of the write that it counts as. */
export interface DatedRow {
  readonly value: unknown;
  readonly expiresAt: number | undefined;
  readonly rank: number;
}

/** The stamp of the last delete of each of some tags, or 0, and a stamp of the moment when that was asked. */
export interface Deletions {
  readonly stamps: readonly number[];
  readonly now: number;
}

const MAX_TAGS = 4096;
const TAGS: Rule = rule(
  `an array of up to ${MAX_TAGS} strings that are not empty`,
  (value) => Array.isArray(value) && value.length <= MAX_TAGS && [...value].every(TEXT.accepts),
);

export const CACHE_RULES: Rules<CacheOptions> = {
  max: either(
    wholeNumber(1),
    rule('Infinity', (value) => value === Infinity),
  ),
  maxBytes: wholeNumber(1),
  ttlMs: TTL,
  staleMs: wholeNumber(0),
  peerWaitMs: DURATION,
  json: BOOLEAN,
};
export const SET_RULES: Rules<CacheWriteOptions> = { ttlMs: TTL, tags: TAGS };
export const FETCH_RULES: Rules<FetchOptions> = { ...WAIT_RULES, ...SET_RULES };
export const FETCH_TIMEOUT_MS = 30_000;

/** As a table would, but a refusal names the `json` option, in the caches that users open themselves. */
function encodePlain(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  try {
    return encoder.encode(value, cache, key);
  } catch (error) {
    if (codeOf(error) !== 'INVALID_VALUE' || value === undefined || cache.startsWith(RESERVED)) throw error;
    const advice = 'To store what JSON.stringify keeps of it, open the cache with { json: true }.';
    throw new TablemeshError('INVALID_VALUE', `${messageOf(error)} ${advice}`);
  }
}

function encodeAsJson(encoder: ValueEncoder, value: unknown, cache: string, key: Key): Packed {
  const refusal = (reason: string, options?: { cause: unknown }) =>
    new TablemeshError('INVALID_VALUE', `Cannot store ${describeRow(cache, key)}: ${reason}.`, options);
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (cause) {
    throw refusal('JSON.stringify failed on it. Look for a cycle, a bigint, or a toJSON that throws', { cause });
  }
  if (text === undefined) throw refusal('JSON.stringify keeps nothing of it. Store null, or delete the row');
  return encoder.encode(JSON.parse(text), cache, key);
}

/** How a cache with these options stores a value. */
export function encodingOf({ json }: CacheOptions): typeof encodePlain {
  return json ? encodeAsJson : encodePlain;
}
