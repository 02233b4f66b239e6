import type { StoredRow } from '../../admin/frames.js';
import type { RowValues } from '../../admin/rows.js';
import { TablemeshError } from '../../base/error.js';
import { listOf, wholeNumber } from '../../base/options.js';
import { arrayIn, type TableKey, tableKeyOf } from '../../codec/array-key.js';
import { DEFAULT_TYPE, type Key, TABLE_TYPES, type TableType } from '../../codec/entry.js';
import { timeOf } from '../../codec/lifetime.js';
import { deadlineOf } from '../../tables/descriptors.js';
import { printable } from '../printable.js';
import type { Json } from './json-cursor.js';
import { fromTagged, isObject, toTagged } from './tagged-json.js';

/** A row as `export` writes it. */
export interface RowLine {
  readonly key: TableKey;
  readonly value: unknown;
  /** Epoch milliseconds. */
  readonly expiresAt: number | undefined;
  /** Left out for a plain table. */
  readonly type: TableType | undefined;
  /** The numbers of a cached row's tags. A cache keeps no names. */
  readonly tags: readonly number[] | undefined;
}

const TAG_NUMBERS = listOf(wholeNumber(0));
const FIELDS = ['key', 'value', 'expiresAt', 'type', 'tags'];

export function writeRowLine(row: StoredRow, values: RowValues): string {
  const { type } = row.head;
  const [{ key, tags }] = row.entries;
  const expiresAt = timeOf(deadlineOf(row));
  return toTagged({
    key: tableKeyOf(key),
    value: values.valueOf(row),
    ...(expiresAt !== 0 && { expiresAt }),
    ...(type !== DEFAULT_TYPE && { type }),
    ...(tags?.length && { tags }),
  });
}

export function isRowLine(json: Json): boolean {
  const names = isObject(json) ? Object.keys(json) : [];
  return names.includes('key') && names.includes('value') && names.every((name) => FIELDS.includes(name));
}

/** The key is left for the caller to check. */
export function readRowLine(json: Json): RowLine {
  if (!isRowLine(json))
    throw unfit('It is not a row as export writes them, which the first row was. Import the two kinds apart.');
  const { key, value, expiresAt = null, type, tags } = json as Record<string, Json>;
  if (expiresAt !== null && !(Number.isInteger(expiresAt) && Number(expiresAt) > 0 && Number(expiresAt) <= 8.64e15))
    throw unfit('expiresAt must be a whole number of milliseconds since 1970.');
  // Read as milliseconds it is in early 1970, so the row would be dropped, and with `replace` the one that it stands for.
  if (/^\d{10}$/.test(String(expiresAt)))
    throw unfit('expiresAt looks like seconds since 1970. Give it in milliseconds.');
  if (type !== undefined && !TABLE_TYPES.includes(type as TableType))
    throw unfit(`type must be one of ${TABLE_TYPES.join(', ')}. If these are rows of your own, add --key key.`);
  if (tags !== undefined && !(type !== undefined && TAG_NUMBERS.accepts(tags)))
    throw unfit('tags must be as export wrote them for a cache. If these are rows of your own, add --key key.');
  return { key, value: fromTagged(value), expiresAt: expiresAt ?? undefined, type, tags } as RowLine;
}

/** For people: as it is, unless it could be mistaken for a number or an array, or some of it would not show. */
export function showKey(held: Key): string {
  const key = tableKeyOf(held);
  const plain =
    typeof key === 'string' &&
    !arrayIn(key) &&
    /^[^\s"](.*\S)?$/.test(key) &&
    printable(key) === key &&
    Number.isNaN(Number(key));
  return plain ? String(key) : JSON.stringify(key);
}

function unfit(message: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', message);
}
