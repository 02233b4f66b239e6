import { TablemeshError } from '../base/error.js';
import { KIB, MAX_KEY_BYTES } from '../base/limits.js';
import { isKey, type Key } from './entry.js';

// An array is held, sent and stored as a string that sorts as the array does, and begins as its prefixes do. So nothing
// below a table's own calls knows of arrays. `docs/how-it-works/formats.md` gives the spelling.

/** A key of several parts, such as `['ann', 17]`. It orders by its parts, numbers before text. */
export type ArrayKey = readonly Key[];
/** What a table takes as a key. Caches and counters take only a `Key`. */
export type TableKey = Key | ArrayKey;

const MAX_PARTS = 16;
/** Noncharacters, which sort after all text. */
const MARK = '\uffff\uffff\uffff';
/** Below every array. */
export const ARRAYS = `${MARK}[`;
/** Before a string that begins as an array does, so that any string stays a key. */
const QUOTED = `${MARK}"`;
const END = '\0';
const ESCAPE = '\x01';
const SIGN = 1n << 63n;
const BITS = new DataView(new ArrayBuffer(8));

/** Or the start of one, if `least` is 0. */
export function isArrayKey(key: unknown, least = 1): key is ArrayKey {
  return Array.isArray(key) && key.length >= least && key.length <= MAX_PARTS && [...key].every(isKey);
}

function spellPart(part: Key): string {
  if (typeof part === 'string') return `s${part.replaceAll(ESCAPE, `${ESCAPE}2`).replaceAll(END, `${ESCAPE}1`)}${END}`;
  BITS.setFloat64(0, part + 0);
  const bits = BITS.getBigUint64(0);
  const inOrder = bits & SIGN ? BigInt.asUintN(64, -bits) : bits | SIGN;
  return `n${inOrder.toString(16).padStart(16, '0').replace(/0+$/, '')}${END}`;
}

function readPart(text: string): Key {
  const body = text.slice(1);
  if (text[0] !== 'n') return body.replaceAll(`${ESCAPE}1`, END).replaceAll(`${ESCAPE}2`, ESCAPE);
  if (!/^[\da-f]{1,16}$/.test(body)) return Number.NaN;
  const inOrder = BigInt(`0x${body.padEnd(16, '0')}`);
  BITS.setBigUint64(0, inOrder & SIGN ? inOrder ^ SIGN : -inOrder);
  return BITS.getFloat64(0);
}

/** Whether it surely is held as it is. For a `get`, so it looks at one character. */
export function isPlainKey(key: unknown): key is Key {
  return typeof key === 'string' ? key.charCodeAt(0) !== 0xffff : typeof key === 'number';
}

function needsQuoting(key: Key): boolean {
  return typeof key === 'string' && (key.startsWith(ARRAYS) || key.startsWith(QUOTED));
}

/** Of a key, or of the start of one. It checks nothing. */
export function spellKey(key: TableKey): Key {
  if (typeof key === 'object') return ARRAYS + key.map(spellPart).join('');
  return needsQuoting(key) ? QUOTED + key : key;
}

/** The way back: a held key as users know it. */
export function tableKeyOf(key: Key): TableKey {
  if (isPlainKey(key as unknown)) return key;
  const text = key as string;
  if (text.startsWith(QUOTED) && needsQuoting(text.slice(QUOTED.length))) return text.slice(QUOTED.length);
  const parts = text.startsWith(ARRAYS) ? text.slice(ARRAYS.length).split(END).slice(0, -1).map(readPart) : [];
  return isArrayKey(parts) && spellKey(parts) === text ? parts : text;
}

/** The array that a person typed as JSON, if that is one. */
export function arrayIn(text: string): ArrayKey | undefined {
  try {
    const parts: unknown = text.startsWith('[') && JSON.parse(text);
    return isArrayKey(parts) ? parts : undefined;
  } catch {
    return undefined;
  }
}

export function checkArrayKey(table: string, key: readonly unknown[]): Key {
  if (key.length > MAX_PARTS)
    throw new TablemeshError('LIMIT_EXCEEDED', `A key of ${table} has over ${MAX_PARTS} parts. Use fewer.`);
  if (!isArrayKey(key)) {
    const at = [...key].findIndex((part) => !isKey(part));
    const fault = at < 0 ? 'is an empty array' : `has neither a string nor a finite number at position ${at}`;
    throw new TablemeshError('INVALID_KEY', `A key of ${table} ${fault}. Give it only strings and finite numbers.`);
  }
  if (key.some((part) => typeof part === 'string' && part.length > MAX_KEY_BYTES)) throw keyTooLong(table);
  return spellKey(key);
}

export function keyTooLong(table: string): TablemeshError {
  return new TablemeshError(
    'LIMIT_EXCEEDED',
    `A key of ${table} is over ${MAX_KEY_BYTES / KIB} KiB. Use a shorter one, such as its hash.`,
  );
}
