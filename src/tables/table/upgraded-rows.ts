import type { Key, Packed } from '../../codec/entry.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import type { Shape } from './shape.js';

/** How a table reads its store. Without `upgrade`, that is the store itself. */
export interface RowSource {
  get(key: Key): unknown;
  valueAt(slot: number, key: Key): unknown;
  contentAt(slot: number, key: Key): Packed;
}

/** A store's rows as `upgrade` makes them. */
export class UpgradedRows implements RowSource {
  readonly #store: LastWriteStore;
  readonly #shape: Shape;
  /** By the store's own decoded row, so each goes when the store changes or forgets that. */
  #made = new WeakMap<object, unknown>();

  constructor(store: LastWriteStore, shape: Shape) {
    this.#store = store;
    this.#shape = shape;
  }

  get(key: Key): unknown {
    const stored = this.#store.get(key);
    if (stored === undefined) return undefined;
    return this.#made.get(stored as object) ?? this.#make(stored, this.#store.rows.get(key) as number, key);
  }

  valueAt(slot: number, key: Key): unknown {
    const stored = this.#store.valueAt(slot);
    return this.#made.get(stored as object) ?? this.#make(stored, slot, key);
  }

  contentAt(slot: number, key: Key): Packed {
    return this.#shape.upgraded(key, this.#store.contentAt(slot));
  }

  /** `upgrade` is another function now. */
  forget(): void {
    this.#made = new WeakMap();
  }

  #make(stored: unknown, slot: number, key: Key): unknown {
    const { decoder } = this.#store;
    const value = decoder.frozen(this.contentAt(slot, key));
    if (decoder.shareable && typeof stored === 'object' && stored !== null) this.#made.set(stored, value);
    return value;
  }
}
