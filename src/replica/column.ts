const NONE = new Float64Array(0);

/** A number for each slot, 0 unless set. It takes no memory until something else is. */
export class Column {
  #numbers = NONE;

  get(slot: number): number {
    return slot < this.#numbers.length ? this.#numbers[slot] : 0;
  }

  set(slot: number, value: number): void {
    if (slot >= this.#numbers.length) {
      if (value === 0) return;
      const numbers = new Float64Array(slot + 8 + (slot >> 2));
      numbers.set(this.#numbers);
      this.#numbers = numbers;
    }
    this.#numbers[slot] = value;
  }

  /** Keeps these slots only, renumbered from 0. */
  keep(slots: readonly number[]): void {
    if (this.#numbers === NONE) return;
    const numbers = new Float64Array(slots.length);
    for (let index = 0; index < slots.length; index++) numbers[index] = this.get(slots[index]);
    this.#numbers = numbers;
  }

  copy(): Column {
    const column = new Column();
    column.#numbers = this.#numbers.slice();
    return column;
  }
}
