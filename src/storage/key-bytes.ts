import { MAX_KEY_BYTES } from '../base/limits.js';
import { realRuntime } from '../base/real-runtime.js';
import { ByteWriter } from '../codec/byte-writer.js';
import type { Bytes } from '../codec/bytes.js';
import type { Key } from '../codec/entry.js';
import { readKey } from '../codec/key.js';

/** V8 copies a shorter part of a string. */
const SHORTEST_SLICE = 13;
/** Keys come from strangers, who must not be able to make them collide. */
const SEED_0 = realRuntime.randomId() | 0;
const SEED_1 = realRuntime.randomId() | 0;

/** HalfSipHash-1-3. */
export function hashOf({ bytes, view }: Bytes, start: number, end: number): number {
  let v0 = SEED_0;
  let v1 = SEED_1;
  let v2 = SEED_0 ^ 0x6c796765;
  let v3 = SEED_1 ^ 0x74656462;
  const words = (end - start) >> 2;
  let last = (end - start) << 24;
  for (let at = start + 4 * words, shift = 0; at < end; at++, shift += 8) last |= bytes[at] << shift;
  for (let round = 0; round < words + 4; round++) {
    const word = round < words ? view.getInt32(start + 4 * round, true) : round === words ? last : 0;
    if (round === words + 1) v2 ^= 0xff;
    v3 ^= word;
    v0 = (v0 + v1) | 0;
    v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0;
    v0 = (v0 << 16) | (v0 >>> 16);
    v2 = (v2 + v3) | 0;
    v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2;
    v0 = (v0 + v3) | 0;
    v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0;
    v2 = (v2 + v1) | 0;
    v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2;
    v2 = (v2 << 16) | (v2 >>> 16);
    v0 ^= word;
  }
  return v1 ^ v3;
}

/** The bytes and the hash of the key that was last asked for. A key has just one spelling here. */
class SpeltKey {
  readonly out = new ByteWriter();
  hash = 0;
  #key: Key | undefined;

  /** Returns false for what no table can hold as a key. */
  spell(key: Key): boolean {
    if (key === this.#key) return key !== undefined;
    const { out } = this;
    if (typeof key === 'string' ? key.length > MAX_KEY_BYTES : !Number.isFinite(key)) return false;
    out.truncate(0);
    if (typeof key === 'string') out.text(key);
    else out.number(key + 0);
    this.hash = hashOf(out.space, 0, out.length);
    this.#key = key;
    return true;
  }
}

export const spelt: SpeltKey = new SpeltKey();

/** A key to hold on to. A caller's may be a slice, which keeps alive the whole text that it was cut from. */
export function ownKey<Held extends Key>(key: Held): Held {
  if (typeof key !== 'string' || key.length < SHORTEST_SLICE) return key;
  return (spelt.spell(key) ? readKey(spelt.out.space.bytes, 0) : structuredClone(key)) as Held;
}
