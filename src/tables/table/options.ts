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
import { scoreOf } from '../score.js';

/** With `ordered`, it also serves `range` and `rank`. */
export type Index<Value = unknown> = Field<Value> | { readonly field: Field<Value>; readonly ordered?: boolean };

export interface TableOptions<Value = unknown> {
  /** The field, or tuple position from 0, that holds a row's key. Enables `insert` and `insertNew`. */
  key?: Field<Value>;
  /** Fields that `match`, `count` and `matchDelete` look up without a scan. */
  indexes?: readonly Index<Value>[];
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

export interface RankOptions<Value = unknown> {
  /** A field with an ordered index. Ties go by key. */
  by: Field<Value>;
  /** From the highest down. */
  reverse?: boolean;
}

export interface IndexRangeOptions<Value = unknown> extends RankOptions<Value> {
  /** The lowest value of the field, included. */
  from?: number | bigint | string | Date;
  /** The highest, excluded. */
  to?: number | bigint | string | Date;
  limit?: number;
}

/** A range of keys, or with `by` of an index. */
export type Range = Partial<IndexRangeOptions>;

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

export const FIELD = either(
  rule('the name of a field', (value) => typeof value === 'string'),
  wholeNumber(0),
);
export const KEY = rule('a string or a finite number', isKey);
export const LIMIT = either(
  wholeNumber(0),
  rule('Infinity', (value) => value === Infinity),
);

const INDEX = either(
  FIELD,
  rule('{ field, ordered }', (value) => {
    const { field, ordered = false, ...rest } = Object(value);
    return FIELD.accepts(field) && BOOLEAN.accepts(ordered) && Object.keys(rest).length === 0;
  }),
);
const BOUND = rule('a number, a bigint, a date or a string', (value) => scoreOf(value) !== undefined);

export const TABLE_RULES: Rules<TableOptions> = { key: FIELD, indexes: listOf(INDEX), ttlMs: TTL, ordered: BOOLEAN };
const RANK_RULES: Rules<RankOptions> = { by: FIELD, reverse: BOOLEAN };
export const RANGE_RULES: Rules<Range> = { ...RANK_RULES, from: BOUND, to: BOUND, limit: LIMIT };
const KEY_RANGE_RULES: Rules<Range> = { ...RANGE_RULES, from: KEY, to: KEY };

/** By field, whether its index is ordered. */
export function indexesOf({ indexes = [] }: TableOptions): Map<string | number, boolean> {
  const fields = new Map<string | number, boolean>();
  for (const index of indexes) {
    const { field, ordered = false } = typeof index === 'object' ? index : { field: index };
    fields.set(field, ordered || fields.get(field) === true);
  }
  return fields;
}

/** Checks a user's options, and spells each index in one way. */
export function tableOptionsOf(given: TableOptions | undefined): TableOptions {
  const options = checkOptions('table', given, TABLE_RULES);
  const indexes = Array.from(indexesOf(options), ([field, ordered]) => (ordered ? { field, ordered } : field));
  return { ...options, indexes: options.indexes && indexes };
}

export function infoOf(name: string, options: TableOptions, size: number, bytes: number): TableInfo {
  const { key, ttlMs, ordered = false } = options;
  return { name, type: 'table', size, bytes, key, indexes: [...indexesOf(options).keys()], ttlMs, ordered };
}

export function rangeOf(table: string, options: TableOptions, given: Range | undefined): Range {
  const range = checkOptions('range', given, given?.by === undefined ? KEY_RANGE_RULES : RANGE_RULES);
  if (range.by !== undefined) checkOrderedBy('range', table, options, range.by);
  else if (!options.ordered) throw invalidOption(`range: ${table} is not ordered. Open it with { ordered: true }.`);
  return range;
}

export function rankOptionsOf(table: string, options: TableOptions, given: Range): Required<RankOptions> {
  const { by, reverse = false } = checkOptions('rank', given as RankOptions, RANK_RULES);
  if (by === undefined) throw invalidOption("rank: name the field that it goes by, as in { by: 'points' }.");
  checkOrderedBy('rank', table, options, by);
  return { by, reverse };
}

export function checkOrderedBy(call: string, table: string, options: TableOptions, by: string | number): void {
  if (options.indexes?.some((index) => typeof index === 'object' && index.ordered && index.field === by)) return;
  const field = JSON.stringify(by);
  throw invalidOption(
    `${call}: ${table} has no ordered index on ${field}. Add { field: ${field}, ordered: true } to its indexes.`,
  );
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
