import { isDeepStrictEqual, types } from 'node:util';
import { MAX_DEPTH } from '../base/limits.js';
import { invalidOption } from '../base/options.js';
import { isPlainObject } from '../codec/plain-object.js';
import type { At, Frozen, List, Path } from './row-types.js';

/** In a pattern, matches anything. */
export const ANY: unique symbol = Symbol.for('tablemesh.ANY');

/** In a pattern, matches a field that is missing or `undefined`. */
export const ABSENT: unique symbol = Symbol.for('tablemesh.ABSENT');

type Exactly<Value> =
  | typeof ANY
  | typeof ABSENT
  | (Value extends Date | Uint8Array | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
      ? Frozen<Value>
      : Value extends List<Value>
        ? readonly Exactly<Value[number]>[]
        : Value extends object
          ? { readonly [Name in keyof Value]: Exactly<Value[Name]> }
          : Value);

/** `{ 2: 'admin' }`, for a tuple. */
type Positions<Value> = Value extends readonly [unknown, ...unknown[]]
  ? { readonly [Name in keyof Value & `${number}`]?: Exactly<Value[Name]> }
  : never;

/** `{ 'pos.zone': 7 }`. */
type Paths<Value> = [Path<Value>] extends [never]
  ? unknown
  : { readonly [Name in Path<Value>]?: Exactly<At<Value, Name>> };

/** The fields, paths or tuple positions that a row must equal. Those left out may be anything. */
export type Pattern<Value> = unknown extends Value
  ? unknown
  :
      | typeof ANY
      | (Value extends object
          ? ({ readonly [Name in keyof Value]?: Exactly<Value[Name]> } & Paths<Value>) | Positions<Value>
          : Value);

type Fields = Readonly<Record<string | number, unknown>>;

/** An array or a plain object, of any realm. */
export function hasFields(value: unknown): value is Fields {
  return Array.isArray(value) || (typeof value === 'object' && value !== null && isPlainObject(value));
}

/** So that no row seems to have a `constructor`. */
export function ownFieldOf(row: unknown, field: string | number): unknown {
  return typeof row === 'object' && row !== null && Object.hasOwn(row, field) ? (row as Fields)[field] : undefined;
}

/** A dotted name that is no field of the row is a path. */
export function fieldOf(row: unknown, field: string | number): unknown {
  const own = ownFieldOf(row, field);
  if (own !== undefined || typeof field === 'number' || !hasFields(row) || Object.hasOwn(row, field)) return own;
  const dot = field.indexOf('.');
  return dot < 0 ? undefined : fieldOf(ownFieldOf(row, field.slice(0, dot)), field.slice(dot + 1));
}

function mapLeaves(pattern: unknown, to: (leaf: unknown) => unknown): unknown {
  if (!hasFields(pattern)) return to(pattern);
  if (Array.isArray(pattern)) return pattern.map((wanted) => mapLeaves(wanted, to));
  return Object.fromEntries(Object.entries(pattern).map(([name, wanted]) => [name, mapLeaves(wanted, to)]));
}

/** A pattern as it travels: with `undefined` for each symbol, and for each of those in turn whether it is `ANY`. */
export function withoutSymbols(pattern: unknown): [pattern: unknown, areAny: boolean[]] {
  const areAny: boolean[] = [];
  return [mapLeaves(pattern, (leaf) => (typeof leaf === 'symbol' ? void areAny.push(leaf === ANY) : leaf)), areAny];
}

/** The way back. The command line writes `undefined` out, and so cannot give it by a slip. */
export function withSymbols(pattern: unknown, areAny: readonly boolean[] = []): unknown {
  let at = 0;
  return mapLeaves(pattern, (leaf) => (leaf !== undefined ? leaf : areAny[at++] ? ANY : ABSENT));
}

export function compilePattern(call: string, pattern: unknown, read = fieldOf): (row: unknown) => boolean {
  if (pattern === undefined || pattern === ABSENT)
    throw invalidOption(`${call}: the pattern must be the fields that a row has to equal, or ANY.`);
  checkStorable(call, pattern, []);
  if (!hasFields(pattern)) return (row) => equals(pattern, row);
  const fields = Object.entries(pattern).filter(([, wanted]) => wanted !== ANY);
  return (row) => {
    if (typeof row !== 'object' || row === null) return fields.length === 0;
    for (const [name, wanted] of fields) if (!equals(wanted, read(row, name))) return false;
    return true;
  };
}

/** What no row can hold, such as a function, a RegExp or a promise, is a mistake that would match all rows or none. */
function checkStorable(call: string, wanted: unknown, path: string[]): void {
  const type = typeof wanted;
  if (wanted === undefined) {
    throw invalidOption(
      `${call}: ${JSON.stringify(path.join('.'))} in the pattern is undefined. Check it first, or give ABSENT for the rows that lack it, or ANY for all.`,
    );
  }
  if (
    wanted === ANY ||
    wanted === ABSENT ||
    wanted === null ||
    (type !== 'object' && type !== 'function' && type !== 'symbol')
  )
    return;
  if (hasFields(wanted) && path.length < MAX_DEPTH) {
    for (const name in wanted) checkStorable(call, wanted[name], [...path, name]);
  } else if (!types.isDate(wanted) && !types.isUint8Array(wanted) && !types.isMap(wanted) && !types.isSet(wanted)) {
    throw invalidOption(
      `${call}: the pattern must be plain data that a row can equal, or ANY. For any other test, use select.`,
    );
  }
}

function equals(wanted: unknown, value: unknown): boolean {
  if (wanted === value || wanted === ANY) return true;
  if (wanted === ABSENT) return value === undefined;
  if (typeof wanted !== 'object' || typeof value !== 'object') return Number.isNaN(wanted) && Number.isNaN(value);
  if (!hasFields(wanted) || !hasFields(value)) {
    // Fake timers give dates another prototype.
    if (types.isDate(wanted)) return types.isDate(value) && Object.is(wanted.getTime(), value.getTime());
    return isDeepStrictEqual(wanted, value);
  }
  if (Array.isArray(wanted) !== Array.isArray(value)) return false;
  let shared = 0;
  for (const name of Object.keys(wanted)) {
    const isHeld = Object.hasOwn(value, name);
    if (isHeld ? !equals(wanted[name], value[name]) : wanted[name] !== ABSENT) return false;
    if (isHeld) shared++;
  }
  return shared === Object.keys(value).length;
}
