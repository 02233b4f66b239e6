import type { Key } from '../../codec/entry.js';

/** The keys of a cache's rows that have each tag. */
export class TagIndex {
  readonly #keys = new Map<number, Set<Key>>();

  add(key: Key, tags: readonly number[]): void {
    for (const tag of tags) this.#keys.set(tag, (this.#keys.get(tag) ?? new Set<Key>()).add(key));
  }

  remove(key: Key, tags: readonly number[]): void {
    for (const tag of tags) {
      const keys = this.#keys.get(tag);
      if (keys?.delete(key) && keys.size === 0) this.#keys.delete(tag);
    }
  }

  /** A copy of those with `tag`, or with `undefined` those with any. */
  keysOf(tag: number | undefined): Set<Key> {
    return new Set(tag === undefined ? [...this.#keys.values()].flatMap((keys) => [...keys]) : this.#keys.get(tag));
  }

  clear(): void {
    this.#keys.clear();
  }
}
