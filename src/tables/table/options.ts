import { TablemeshError } from '../../base/error.js';
import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  either,
  FUNCTION,
  invalidOption,
  listOf,
  type Rules,
  rule,
  TTL,
  wholeNumber,
} from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import { checkKey, isKey } from '../../codec/key.js';
import { fieldOf } from '../pattern.js';
import type { Field } from '../row-types.js';

export interface TableOptions<Value = unknown> {
  /** The field, or tuple position from 0, that holds a row's key. Enables `insert` and `insertNew`. */
  key?: Field<Value>;
  /** Fields that `match`, `count` and `matchDelete` look up without a scan. */
  indexes?: readonly Field<Value>[];
  /** The default for writes. */
  ttlMs?: number;
  /** Iterate in key order. Enables `range`. */
  ordered?: boolean;
}

export interface RangeOptions<RowKey extends Key = Key> {
  /** The lowest key, included. */
  from?: RowKey;
  /** The highest key, excluded. */
  to?: RowKey;
  /** The same rows, from the highest down. */
  reverse?: boolean;
  limit?: number;
}

export interface TableInfo {
  name: string;
  type: 'table';
  size: number;
  /** Of the encoded values. */
  bytes: number;
  key: string | number | undefined;
  indexes: (string | number)[];
  ttlMs: number | undefined;
  ordered: boolean;
}

const FIELD = either(
  rule('the name of a field', (value) => typeof value === 'string'),
  wholeNumber(0),
);
export const KEY = rule('a string or a finite number', isKey);
export const LIMIT = either(
  wholeNumber(0),
  rule('Infinity', (value) => value === Infinity),
);

export const TABLE_RULES: Rules<TableOptions> = { key: FIELD, indexes: listOf(FIELD), ttlMs: TTL, ordered: BOOLEAN };
export const RANGE_RULES: Rules<RangeOptions> = { from: KEY, to: KEY, reverse: BOOLEAN, limit: LIMIT };

export function infoOf(name: string, options: TableOptions, size: number, bytes: number): TableInfo {
  const { key, indexes = [], ttlMs, ordered = false } = options;
  return { name, type: 'table', size, bytes, key, indexes: [...indexes], ttlMs, ordered };
}

export function rangeOf(table: string, { ordered }: TableOptions, options: RangeOptions | undefined): RangeOptions {
  const range = checkOptions('range', options, RANGE_RULES);
  if (!ordered) throw invalidOption(`range: ${table} is not ordered. Open it with { ordered: true }.`);
  return range;
}

/** Checks the arguments of `watch`. */
export function watchedKey(listener: unknown, options: { key?: Key } | undefined): Key | undefined {
  checkArgument('watch', 'the listener', listener, FUNCTION);
  const { key } = checkOptions('watch', options, { key: KEY });
  if (key === undefined && options && 'key' in options)
    throw invalidOption('watch: key is undefined. Check it first, or leave it out to hear of every row.');
  return key;
}

export function keyFieldOf(call: string, table: string, { key }: TableOptions): string | number {
  if (key !== undefined) return key;
  throw invalidOption(`${call}: ${table} has no key field. Open it with the key option, or use set.`);
}

/** What `insert` was given: a list of rows, or one, which may be a tuple. */
export function rowsAmong(field: string | number, rows: unknown): readonly unknown[] {
  const isList =
    Array.isArray(rows) &&
    (typeof field === 'string' || rows.length === 0 || (!isKey(rows[field]) && Array.isArray(rows[0])));
  return isList ? rows : [rows];
}

/** The key that a row holds in its table's key field. */
export function keyOf(table: string, field: string | number, row: unknown): Key {
  const key = fieldOf(row, field);
  if (key !== undefined) return checkKey(table, key);
  throw new TablemeshError(
    'INVALID_KEY',
    `A row of ${table} has no ${JSON.stringify(field)}, which is its key. Give it a string or a finite number there.`,
  );
}

/** In a table with a `key` option, a row is stored under what it holds there, and under nothing else. */
export function checkKeyField(table: string, field: string | number, row: unknown, key: Key): void {
  if (fieldOf(row, field) === key) return;
  throw new TablemeshError(
    'INVALID_KEY',
    `A row of ${table} must hold its own key in ${JSON.stringify(field)}. To change a key, delete the row and insert another.`,
  );
}
