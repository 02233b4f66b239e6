import { TablemeshError } from '../../base/error.js';
import { BOOLEAN, either, listOf, type Rules, rule, TTL, wholeNumber } from '../../base/options.js';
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
