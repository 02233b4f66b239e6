import { isDeepStrictEqual } from 'node:util';
import { invalidOption } from '../base/options.js';
import type { Frozen } from './row-types.js';

/** In a pattern, matches anything. */
export const ANY: unique symbol = Symbol.for('tablemesh.ANY');

type Exactly<Value> =
  | typeof ANY
  | (Value extends Date | Uint8Array | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
      ? Frozen<Value>
      : Value extends object
        ? { readonly [Name in keyof Value]: Exactly<Value[Name]> }
        : Value);

/** The fields or tuple positions that a row must equal. Those left out may be anything. */
export type Pattern<Value> = unknown extends Value
  ? unknown
  : typeof ANY | (Value extends object ? { readonly [Name in keyof Value]?: Exactly<Value[Name]> } : Value);

type Fields = Readonly<Record<string | number, unknown>>;

/** An array or a plain object, of any realm. */
export function hasFields(value: unknown): value is Fields {
  return Array.isArray(value) || Object.prototype.toString.call(value) === '[object Object]';
}

/** Own fields only, so that no row seems to have a `constructor`. */
export function fieldOf(row: unknown, field: string | number): unknown {
  return typeof row === 'object' && row !== null && Object.hasOwn(row, field) ? (row as Fields)[field] : undefined;
}

/** A pattern that is missing, or has a function in it, is a mistake that would match all rows or none. */
export function compilePattern(call: string, pattern: unknown): (row: unknown) => boolean {
  if (pattern === undefined || typeof pattern === 'function') {
    throw invalidOption(
      `${call}: the pattern must be the fields that a row has to equal, or ANY. For a function, use select.`,
    );
  }
  if (!hasFields(pattern)) return (row) => equals(pattern, row);
  const fields = Object.entries(pattern).filter(([, wanted]) => wanted !== ANY);
  const called = fields.find(([, wanted]) => typeof wanted === 'function');
  if (called)
    throw invalidOption(`${call}: the pattern's ${JSON.stringify(called[0])} is a function. For that, use select.`);
  return (row) => {
    if (typeof row !== 'object' || row === null) return fields.length === 0;
    for (const [name, wanted] of fields) if (!equals(wanted, fieldOf(row, name))) return false;
    return true;
  };
}

function equals(wanted: unknown, value: unknown): boolean {
  if (wanted === value || wanted === ANY) return true;
  if (typeof wanted !== 'object' || typeof value !== 'object') return Number.isNaN(wanted) && Number.isNaN(value);
  if (!hasFields(wanted) || !hasFields(value)) return isDeepStrictEqual(wanted, value);
  if (Array.isArray(wanted) !== Array.isArray(value)) return false;
  const names = Object.keys(wanted);
  return (
    names.length === Object.keys(value).length &&
    names.every((name) => Object.hasOwn(value, name) && equals(wanted[name], value[name]))
  );
}
