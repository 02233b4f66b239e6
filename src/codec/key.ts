import { TablemeshError } from '../base/error.js';
import { MAX_KEY_BYTES } from '../base/limits.js';
import { checkArrayKey, isArrayKey, isPlainKey, keyTooLong, spellKey, type TableKey, tableKeyOf } from './array-key.js';
import { afterVarint, readLatin1, varintAt } from './bytes.js';
import { isKey, type Key } from './entry.js';
import * as Tag from './tags.js';

const { SHORT_TEXT } = Tag;
const SHOWN_CHARACTERS = 60;

/** Returns the key as tables hold it, where -0 is 0. */
export function checkKey(table: string, key: unknown): Key {
  if (typeof key === 'string') {
    if (key.length * 3 <= MAX_KEY_BYTES || (key.length <= MAX_KEY_BYTES && Buffer.byteLength(key) <= MAX_KEY_BYTES))
      return key;
    throw keyTooLong(table);
  }
  if (isKey(key)) return (key as number) + 0;
  const given = typeof key === 'number' || key === null || key === undefined ? String(key) : `of type ${typeof key}`;
  throw new TablemeshError('INVALID_KEY', `A key of ${table} is ${given}. Use a string or a finite number.`);
}

/** The same for a plain table, which also takes an array. */
export function checkTableKey(table: string, key: unknown): Key {
  if (isPlainKey(key)) return checkKey(table, key);
  if (typeof key === 'string') return checkKey(table, spellKey(checkKey(table, key)));
  return checkKey(table, Array.isArray(key) ? checkArrayKey(table, key) : key);
}

/** The same for a read, which looks a plain key up as it is, and checks it only if it misses. */
export function heldKey(table: string, key: unknown): Key {
  return isPlainKey(key) ? key : checkTableKey(table, key);
}

export function isTableKey(key: unknown): key is TableKey {
  return isKey(key) || isArrayKey(key);
}

/** Numbers by value, then strings by UTF-16 code unit. */
export function compareKeys(one: Key, other: Key): number {
  if (typeof one !== typeof other) return typeof one === 'number' ? -1 : 1;
  return one < other ? -1 : one > other ? 1 : 0;
}

/** Where the key that begins at `start` ends. This and the next are for bytes that were checked before. */
export function afterKey(bytes: Buffer, start: number): number {
  const tag = bytes[start];
  if (tag >= SHORT_TEXT) return start + 1 + tag - SHORT_TEXT;
  if (tag === Tag.DOUBLE) return start + 9;
  const end = afterVarint(bytes, start + 1);
  return tag === Tag.INTEGER || tag === Tag.NEGATIVE_INTEGER ? end : end + varintAt(bytes, start + 1);
}

export function readKey(bytes: Buffer, start: number): Key {
  const tag = bytes[start];
  if (tag >= SHORT_TEXT) return readLatin1(bytes, start + 1, start + 1 + tag - SHORT_TEXT);
  if (tag === Tag.DOUBLE) return bytes.readDoubleLE(start + 1) + 0;
  const number = varintAt(bytes, start + 1);
  if (tag === Tag.INTEGER) return number;
  if (tag === Tag.NEGATIVE_INTEGER) return 0 - number;
  const at = afterVarint(bytes, start + 1);
  return bytes.toString(tag === Tag.LATIN1 ? 'latin1' : tag === Tag.UTF8 ? 'utf8' : 'utf16le', at, at + number);
}

/** `users["ann"]`, for error messages. */
export function describeRow(table: string, key: Key): string {
  const cut = (part: Key): Key =>
    typeof part === 'string' && part.length > SHOWN_CHARACTERS ? `${part.slice(0, SHOWN_CHARACTERS)}…` : part;
  const given = tableKeyOf(key);
  return `${table}[${JSON.stringify(typeof given === 'object' ? given.map(cut) : cut(given))}]`;
}
