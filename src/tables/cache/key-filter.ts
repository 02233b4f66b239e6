import type { Key } from '../../codec/entry.js';

const BITS = 2 ** 20;

function bitOf(key: Key): number {
  const text = String(key);
  let hash = 0x811c9dc5; // FNV-1a
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return (hash ^ (hash >>> 20)) & (BITS - 1);
}

/** A set of keys in 128 KiB. It never misses one that was added, and takes more others for them as it fills. */
export class KeyFilter {
  #bytes: Uint8Array | undefined;

  add(key: Key): void {
    const bit = bitOf(key);
    this.#bytes ??= new Uint8Array(BITS / 8);
    this.#bytes[bit >> 3] |= 1 << (bit & 7);
  }

  mayHave(key: Key): boolean {
    if (!this.#bytes) return false;
    const bit = bitOf(key);
    return (this.#bytes[bit >> 3] & (1 << (bit & 7))) !== 0;
  }
}
