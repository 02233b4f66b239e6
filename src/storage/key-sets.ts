import type { Key } from '../codec/entry.js';
import { ownKey } from './key-bytes.js';
import { SteadyMap } from './steady-map.js';

export interface KeySet extends Iterable<Key> {
  readonly size: number;
}

/** The keys that have each value: of an indexed field, or of a tag. A lone key stands without a set, as most do. */
export class KeySets<Value> {
  readonly #sets = new SteadyMap<Value, Key | SteadyMap<Key, true>>();

  keysWith(value: Value): KeySet {
    const held = this.#sets.get(value);
    return held instanceof SteadyMap ? held : new Set(held === undefined ? [] : [held]);
  }

  values(): Iterable<Value> {
    return this.#sets;
  }

  add(value: Value, key: Key): void {
    const held = this.#sets.get(value);
    if (held instanceof SteadyMap) held.set(key, true);
    else if (held !== undefined) this.#sets.set(value, new SteadyMap<Key, true>().set(held, true).set(key, true));
    // A decoded text is a slice, which would keep its whole row alive.
    else this.#sets.set(typeof value === 'string' ? ownKey(value) : value, key);
  }

  remove(value: Value, key: Key): void {
    const held = this.#sets.get(value);
    if (held instanceof SteadyMap) held.delete(key);
    if (held instanceof SteadyMap ? held.size === 0 : held === key) this.#sets.delete(value);
  }

  clear(): void {
    this.#sets.clear();
  }
}
