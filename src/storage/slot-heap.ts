import type { Column } from './column.js';

/** Slots, the soonest due first. A slot is in one heap at most, so the heaps of a store share their `positions`. */
export class SlotHeap {
  #slots: number[] = [];
  #dues: number[] = [];
  readonly #positions: Column;

  constructor(positions: Column) {
    this.#positions = positions;
  }

  get size(): number {
    return this.#slots.length;
  }

  get memoryBytes(): number {
    return 16 * this.#slots.length;
  }

  /** The first slot, if it is due by `time`; else -1. */
  due(time: number): number {
    return this.#slots.length > 0 && this.#dues[0] <= time ? this.#slots[0] : -1;
  }

  /** How many of the slots that are due by `time` pass `test`. */
  countDue(time: number, test: (slot: number) => boolean, at = 0): number {
    if (at >= this.#slots.length || this.#dues[at] > time) return 0;
    return (
      Number(test(this.#slots[at])) + this.countDue(time, test, 2 * at + 1) + this.countDue(time, test, 2 * at + 2)
    );
  }

  /** Adds the slot, or moves it. */
  set(slot: number, due: number): void {
    const at = this.#find(slot);
    if (at >= 0) {
      this.#settle(at, slot, due);
    } else {
      this.#dues.push(due);
      this.#settle(this.#slots.push(slot) - 1, slot, due);
    }
  }

  remove(slot: number): void {
    const at = this.#find(slot);
    if (at < 0) return;
    const last = this.#slots.pop() as number;
    const due = this.#dues.pop() as number;
    if (last !== slot) this.#settle(at, last, due);
  }

  renumber(newSlots: Int32Array): void {
    this.#slots = this.#slots.map((slot) => newSlots[slot]);
    this.#dues = this.#dues.slice();
  }

  retain(slots: readonly number[]): void {
    const kept = slots.filter((slot) => this.#find(slot) >= 0);
    const dues = kept.map((slot) => this.#dues[this.#find(slot)]);
    this.#slots = [];
    this.#dues = [];
    for (const [at, slot] of kept.entries()) this.set(slot, dues[at]);
  }

  #find(slot: number): number {
    if (this.#slots.length === 0) return -1;
    const at = this.#positions.get(slot) | 0;
    return at < this.#slots.length && this.#slots[at] === slot ? at : -1;
  }

  #settle(start: number, slot: number, due: number): void {
    const dues = this.#dues;
    let at = start;
    while (at > 0 && dues[(at - 1) >> 1] > due) at = this.#pull((at - 1) >> 1, at);
    for (let child = 2 * at + 1; child < dues.length; child = 2 * at + 1) {
      if (child + 1 < dues.length && dues[child + 1] < dues[child]) child++;
      if (dues[child] >= due) break;
      at = this.#pull(child, at);
    }
    this.#write(at, slot, due);
  }

  #pull(from: number, to: number): number {
    this.#write(to, this.#slots[from], this.#dues[from]);
    return from;
  }

  #write(at: number, slot: number, due: number): void {
    this.#slots[at] = slot;
    this.#dues[at] = due;
    this.#positions.set(slot, at);
  }
}
