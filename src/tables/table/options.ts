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
import { ARRAYS, type ArrayKey, isArrayKey, spellKey, type TableKey } from '../../codec/array-key.js';
import { isKey, type Key } from '../../codec/entry.js';
import { checkTableKey, compareKeys, isTableKey } from '../../codec/key.js';
import type { WriteOptions } from '../deadline.js';
import { fieldOf } from '../pattern.js';
import type { At, Field } from '../row-types.js';
import { scoreOf } from '../score.js';
import { SCHEMA, type Schema } from './schema.js';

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
  /** Checks this process's writes, which store what it makes of them. Rows from elsewhere are not checked. */
  schema?: Schema<Value>;
  /** Gets a copy of each row that is read, whichever release wrote it, and returns it as this one wants it. It writes nothing. */
  upgrade?(stored: Value): Value;
}

/** The same, where the schema gives the table its type. `Stored` is what `upgrade` may get. */
export type SchemaOptions<Value, KeyField, Stored> = NoInfer<
  Pick<TableOptions<Value>, 'indexes' | 'ttlMs' | 'ordered'>
> & {
  key?: KeyField;
  schema: Schema<Value>;
  upgrade?: (stored: Stored) => NoInfer<Value>;
};

/** The type of the keys that rows hold in that field. */
export type KeyIn<Value, KeyField> = [Extract<At<Value, KeyField>, TableKey>] extends [never]
  ? Key
  : Extract<Readonly<At<Value, KeyField>>, TableKey>;

export interface RowOptions extends WriteOptions {
  /** The row ends on every node with this run of this node, and is in no dump or `dataDir`. */
  ephemeral?: boolean;
}

export interface RangeOptions<RowKey extends TableKey = Key> {
  /** Only the keys that begin with these parts, or with this text. */
  prefix?: string | ArrayKey;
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

/** A range of keys as they are held, or with `by` of an index. */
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
const TABLE_KEY = rule('a string, a finite number or an array of those', isTableKey);
export const ARRAY_PREFIX = rule('the first parts of an array key', (value) => isArrayKey(value, 0));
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

/** The options that a client tells its member. */
export const SEARCH_RULES = { key: FIELD, indexes: listOf(INDEX), ttlMs: TTL, ordered: BOOLEAN };
const TABLE_RULES: Rules<TableOptions> = { ...SEARCH_RULES, schema: SCHEMA, upgrade: FUNCTION };
const ROW_RULES: Rules<RowOptions> = { ttlMs: TTL, ephemeral: BOOLEAN };
const RANK_RULES: Rules<RankOptions> = { by: FIELD, reverse: BOOLEAN };
export const RANGE_RULES: Rules<Range> = { ...RANK_RULES, from: BOUND, to: BOUND, limit: LIMIT };
const PREFIX = either(
  rule('a string', (value) => typeof value === 'string'),
  ARRAY_PREFIX,
);
const KEY_RANGE_RULES = { ...RANGE_RULES, from: TABLE_KEY, to: TABLE_KEY, prefix: PREFIX };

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

export function rangeOf(
  table: string,
  options: TableOptions,
  given: Range | RangeOptions<TableKey> | undefined,
): Range {
  if ((given as Range | undefined)?.by !== undefined) {
    const range = checkOptions('range', given as Range, RANGE_RULES);
    checkOrderedBy('range', table, options, range.by as string | number);
    return range;
  }
  const { prefix, from, to, ...rest } = checkOptions('range', given as RangeOptions<TableKey>, KEY_RANGE_RULES);
  const [lowest, above] = [from && spellKey(from), to && spellKey(to)];
  if (prefix === undefined) {
    if (!options.ordered) throw invalidOption(`range: ${table} is not ordered. Open it with { ordered: true }.`);
    return { ...rest, from: lowest, to: above };
  }
  const start = spellKey(prefix) as string;
  const end = keyAfter(start);
  return {
    ...rest,
    from: lowest !== undefined && compareKeys(lowest, start) > 0 ? lowest : start,
    to: above !== undefined && compareKeys(above, end) < 0 ? above : end,
  };
}

/** The lowest key above all those with that prefix. */
function keyAfter(prefix: string): string {
  let end = prefix.length;
  while (prefix.charCodeAt(end - 1) === 0xffff) end--;
  return end === 0 ? ARRAYS : prefix.slice(0, end - 1) + String.fromCharCode(prefix.charCodeAt(end - 1) + 1);
}

export function rowOptionsOf(call: string, given: RowOptions): RowOptions {
  const options = checkOptions(call, given, ROW_RULES);
  if (options.ephemeral && options.ttlMs !== undefined)
    throw invalidOption(`${call}: a row ends either with its node or after ttlMs. Give ephemeral or ttlMs, not both.`);
  return options;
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
export function watchedKey(listener: unknown, options: { key?: TableKey } | undefined): Key | undefined {
  checkArgument('watch', 'the listener', listener, FUNCTION);
  const { key } = checkOptions('watch', options, { key: TABLE_KEY });
  if (key === undefined && options && 'key' in options)
    throw invalidOption('watch: key is undefined. Check it first, or leave it out to hear of every row.');
  return key && spellKey(key);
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
  if (key !== undefined) return checkTableKey(table, key);
  throw new TablemeshError(
    'INVALID_KEY',
    `A row of ${table} has no ${JSON.stringify(field)}, which is its key. Give it a string or a finite number there.`,
  );
}

export function holdsKey(row: unknown, field: string | number, key: Key): boolean {
  const held = fieldOf(row, field);
  return isTableKey(held) && spellKey(held) === key;
}

/** In a table with a `key` option, a row is stored under what it holds there, and under nothing else. */
export function checkKeyField(table: string, field: string | number, row: unknown, key: Key): void {
  if (holdsKey(row, field, key)) return;
  throw new TablemeshError(
    'INVALID_KEY',
    `A row of ${table} must hold its own key in ${JSON.stringify(field)}. To change a key, delete the row and insert another.`,
  );
}
