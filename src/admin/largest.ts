import type { Key } from '../codec/entry.js';
import type { StoredRow } from './frames.js';

export function keyBytes(key: Key): number {
  return typeof key === 'string' ? Buffer.byteLength(key) : 8;
}

/** Of its key and its encoded values. */
export function bytesOf({ entries }: StoredRow): number {
  return entries.reduce((sum, { value = '' }) => sum + value.length, keyBytes(entries[0].key));
}

/** The largest of the items so far, the largest first. */
export class Largest<Item> {
  readonly kept: { readonly bytes: number; readonly item: Item }[] = [];
  readonly #most: number;

  constructor(most: number) {
    this.#most = most;
  }

  /** Returns whether it is among them. */
  add(bytes: number, item: Item): boolean {
    const { kept } = this;
    const at = kept.findLastIndex((other) => other.bytes >= bytes) + 1;
    if (at === this.#most) return false;
    kept.splice(at, 0, { bytes, item });
    if (kept.length > this.#most) kept.pop();
    return true;
  }
}
