import { TablemeshError } from '../../base/error.js';
import { KIB, MAX_KEY_BYTES } from '../../base/limits.js';
import { isArrayKey } from '../../codec/array-key.js';
import type { Json } from './json-cursor.js';

/** An object, or a tuple. */
export type JsonRow = Json[] | { [field: string]: Json };

/** Returns `value` if it is a row that a table with this `key` would take. */
export function checkRow(value: Json, line: number, key: string | number | undefined): JsonRow {
  const where = `the row on line ${line}`;
  if (!isRow(value)) {
    const tuples =
      typeof key === 'string' && value !== null ? ' If the rows are tuples, the key is a position from 0.' : '';
    throw new TablemeshError('INVALID_VALUE', `${where} is ${kindOf(value)}. A row is an object or an array.${tuples}`);
  }
  if (key === undefined) return value;

  const name = typeof key === 'string' ? `field ${JSON.stringify(key)}` : `position ${key}`;
  const found = keyIn(value, key);
  if (found === undefined) throw new TablemeshError('INVALID_KEY', `${where} has no ${name}. ${advice(value, key)}`);
  if (typeof found !== 'string' && typeof found !== 'number' && !isArrayKey(found)) {
    const fix =
      typeof found === 'bigint'
        ? 'Write it as a string.'
        : `A key is a string, a finite number or an array of those.${key === '_id' && isRow(found) ? ' For a file of mongoexport, give --format mongo. For an id of several parts, name one, as in _id.user.' : ''}`;
    throw new TablemeshError('INVALID_KEY', `${where} has ${kindOf(found)} in ${name}. ${fix}`);
  }
  if (typeof found === 'string' && Buffer.byteLength(found) > MAX_KEY_BYTES) {
    const message = `${where} has more than ${MAX_KEY_BYTES / KIB} KiB in ${name}. Choose a shorter key.`;
    throw new TablemeshError('LIMIT_EXCEEDED', message);
  }
  return value;
}

/** A dotted name is the row's field of that name if it has one, and else a path. */
export function keyIn(row: JsonRow, key: string | number): Json | undefined {
  const own = fieldOf(row, key);
  if (own !== undefined || typeof key === 'number') return own;
  const step = (held: Json | undefined, name: string): Json | undefined =>
    fieldOf(held, Array.isArray(held) && /^\d+$/.test(name) ? Number(name) : name);
  return key.includes('.') ? key.split('.').reduce(step, row) : undefined;
}

function isRow(value: Json | undefined): value is JsonRow {
  return typeof value === 'object' && value !== null;
}

function fieldOf(row: Json | undefined, key: string | number): Json | undefined {
  if (!isRow(row)) return undefined;
  if (Array.isArray(row)) return typeof key === 'number' ? row[key] : undefined;
  return Object.hasOwn(row, key) ? row[key] : undefined;
}

function kindOf(value: Json): string {
  if (value === null) return 'null';
  if (typeof value === 'bigint') return 'an integer too large for a double';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

function advice(row: JsonRow, key: string | number): string {
  if (Array.isArray(row)) return `It is a tuple of length ${row.length}: the key is a position, counted from 0.`;
  const fold = (field: string | number): string => String(field).trim().toLowerCase();
  const similar = Object.keys(row).find((field) => fold(field) === fold(key));
  if (similar !== undefined) return `It has ${JSON.stringify(similar)}: case and spaces count.`;
  if (Object.values(row).some((value) => Array.isArray(value) && fieldOf(value[0], key) !== undefined)) {
    return 'It wraps an array whose rows do: save that array alone.';
  }
  return 'Choose a key field that every row has.';
}
