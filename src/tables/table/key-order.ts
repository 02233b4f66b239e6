import sortedBtree from 'sorted-btree';
import type { Key } from '../../codec/entry.js';
import { compareKeys } from '../../codec/key.js';
import type { Store } from '../../replica/store.js';
import { ownKey } from '../../storage/key-bytes.js';

// The package is CommonJS with a default export, which Node and bundlers unwrap differently.
const BTree = sortedBtree.default ?? (sortedBtree as never);

/** Measured, with short keys. */
const ROW_BYTES = 50;

/** A table's keys in order. */
export class KeyOrder {
  readonly #store: Store;
  readonly #tree = new BTree<Key, undefined>(undefined, compareKeys);

  constructor(store: Store) {
    this.#store = store;
    store.indexBytesPerRow += ROW_BYTES;
    const build = (): void => {
      this.#tree.clear();
      for (const key of store.rows.keys()) this.#tree.set(key, undefined);
    };
    build();
    store.observe((_cause, key, previous, next) => {
      if (next === undefined) this.#tree.delete(key);
      else if (previous === undefined) this.#tree.set(ownKey(key), undefined);
    }, build);
  }

  /** The nearest key past `key`, which need not exist, or with none the first. Rows that are due are passed over. */
  step(key: Key | undefined, reverse: boolean): Key | undefined {
    let next = key;
    do next = reverse ? this.#tree.nextLowerKey(next) : this.#tree.nextHigherKey(next);
    while (next !== undefined && this.#store.slotOf(next) < 0);
    return next;
  }

  /** Includes `from` and excludes `to`, in either direction. Each key is looked up afresh, so writes may go on. */
  *between(from: Key | undefined, to: Key | undefined, reverse: boolean): Generator<Key, undefined> {
    const startsAtFrom = !reverse && from !== undefined && this.#store.slotOf(from) >= 0;
    for (
      let key = startsAtFrom ? from : this.step(reverse ? to : from, reverse);
      key !== undefined;
      key = this.step(key, reverse)
    ) {
      if ((to !== undefined && compareKeys(key, to) >= 0) || (from !== undefined && compareKeys(key, from) < 0)) return;
      yield key;
    }
  }
}
