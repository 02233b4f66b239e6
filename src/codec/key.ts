import { TablemeshError } from '../base/error.js';
import { KIB, MAX_KEY_BYTES } from '../base/limits.js';
import type { Key } from './entry.js';

const SHOWN_CHARACTERS = 60;

/** Returns the key as tables hold it, where -0 is 0. */
export function checkKey(table: string, key: unknown): Key {
  if (typeof key === 'string') {
    if (key.length * 3 <= MAX_KEY_BYTES || (key.length <= MAX_KEY_BYTES && Buffer.byteLength(key) <= MAX_KEY_BYTES))
      return key;
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `A key of ${table} is over ${MAX_KEY_BYTES / KIB} KiB. Use a shorter one, such as its hash.`,
    );
  }
  if (isKey(key)) return (key as number) + 0;
  const given = typeof key === 'number' || key === null || key === undefined ? String(key) : `of type ${typeof key}`;
  throw new TablemeshError('INVALID_KEY', `A key of ${table} is ${given}. Use a string or a finite number.`);
}

export function isKey(key: unknown): key is Key {
  return typeof key === 'string' || Number.isFinite(key);
}

/** `users["ann"]`, for error messages. */
export function describeRow(table: string, key: Key): string {
  const shown = typeof key === 'string' && key.length > SHOWN_CHARACTERS ? `${key.slice(0, SHOWN_CHARACTERS)}…` : key;
  return `${table}[${JSON.stringify(shown)}]`;
}
