import type { Key } from '../codec/entry.js';
import type { Slots } from './slots.js';

/** A table's rows as a map from key to slot, in the order in which they got a value. It may change while it is read. */
export class Rows {
  readonly #slots: Slots;

  constructor(slots: Slots) {
    this.#slots = slots;
  }

  get size(): number {
    return this.#slots.order.size;
  }

  get(key: Key): number | undefined {
    const slot = this.#slots.find(key);
    return slot >= 0 && this.#slots.isRow(slot) ? slot : undefined;
  }

  *keys(): Generator<Key, undefined> {
    for (const slot of this.#slots.order) yield this.#slots.keyAt(slot);
  }

  *[Symbol.iterator](): Generator<[Key, number], undefined> {
    for (const slot of this.#slots.order) yield [this.#slots.keyAt(slot), slot];
  }
}
