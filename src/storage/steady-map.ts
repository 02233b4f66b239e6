import { ownKey } from './key-bytes.js';

/** Below this a `Map` is rebuilt often enough by itself. */
const FEW = 256;

/**
 * A `Map` for keys that come and go. V8 leaves each deleted entry in its chain until the whole is rebuilt, so one key
 * that is deleted and added again and again costs ever more. Here it keeps its place for a while, with no value.
 */
export class SteadyMap<Key, Value extends NonNullable<unknown> | null> {
  size = 0;
  readonly #map = new Map<Key, Value | undefined>();
  #deleted: Key[] | undefined;

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): this {
    const { size } = this.#map;
    const isNew = size > this.size && this.#map.has(key) && this.#map.get(key) === undefined;
    if (this.#map.set(key, value).size > size || isNew) this.size++;
    return this;
  }

  delete(key: Key): void {
    const map = this.#map;
    if (map.get(key) === undefined) return;
    this.size--;
    if (map.size < FEW) {
      map.delete(key);
      return;
    }
    map.set(key, undefined);
    this.#deleted ??= [];
    if (this.#deleted.push(typeof key === 'string' ? ownKey(key) : key) < Math.min(map.size / 8, 64 * FEW)) return;
    for (const one of this.#deleted) if (map.get(one) === undefined) map.delete(one);
    this.#deleted = undefined;
  }

  clear(): void {
    this.#map.clear();
    this.#deleted = undefined;
    this.size = 0;
  }

  /** The keys. */
  *[Symbol.iterator](): Generator<Key, undefined> {
    for (const [key, value] of this.#map) if (value !== undefined) yield key;
  }
}
