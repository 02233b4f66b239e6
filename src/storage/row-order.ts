import { type Heads, POSITION } from './heads.js';

const NONE = new Int32Array(0);
const HOLE = -1;

type Translation = (position: number) => number;

/** The time between two closings of the holes. An iteration that began in an earlier one finds its place by these. */
interface Era {
  next?: Era;
  /** Gives a position as it is in the next. */
  translate?: Translation;
}

function countBelow(sorted: Int32Array, bound: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < bound) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The slots of a table's rows, in the order in which they became rows. Like a `Map`, it may change while it is read. */
export class RowOrder {
  size = 0;
  readonly #heads: Heads;
  #slots = NONE;
  #end = 0;
  /** Every position below this is a hole. */
  #start = 0;
  #era: Era = {};

  constructor(heads: Heads) {
    this.#heads = heads;
  }

  get memoryBytes(): number {
    return this.#slots.byteLength;
  }

  add(slot: number): void {
    if (this.#end === this.#slots.length) this.#makeRoom();
    this.#slots[this.#end++] = slot;
    this.#heads.set(slot, POSITION, this.#end);
    this.size++;
  }

  remove(slot: number): void {
    this.#slots[this.#heads.get(slot, POSITION) - 1] = HOLE;
    this.#heads.set(slot, POSITION, 0);
    this.size--;
    while (this.#start < this.#end && this.#slots[this.#start] === HOLE) this.#start++;
  }

  *[Symbol.iterator](): Generator<number, undefined> {
    let era = this.#era;
    for (let at = this.#start; ; at++) {
      for (; era.next; era = era.next) at = (era.translate as Translation)(at);
      if (at >= this.#end) return;
      if (this.#slots[at] !== HOLE) yield this.#slots[at];
    }
  }

  /** Before the slots themselves are renumbered. */
  renumber(newSlots: Int32Array): void {
    this.#closeHoles();
    this.#slots = this.#slots.slice(0, this.#end).map((slot) => newSlots[slot]);
  }

  /** Of the rows, keeps those among these slots. */
  retain(slots: readonly number[]): void {
    const all = Int32Array.from(slots, (slot) => this.#heads.get(slot, POSITION) - 1);
    const positions = all.filter((at) => at >= 0).sort();
    this.#slots = positions.map((at) => this.#slots[at]);
    this.#start = 0;
    this.size = this.#end = positions.length;
    for (let at = 0; at < this.size; at++) this.#heads.set(this.#slots[at], POSITION, at + 1);
    this.#beginEra((at) => countBelow(positions, at));
  }

  #makeRoom(): void {
    if (this.size < this.#end / 2) {
      this.#closeHoles();
      return;
    }
    const slots = new Int32Array(Math.ceil(1.5 * this.#end) + 4);
    slots.set(this.#slots);
    this.#slots = slots;
  }

  #closeHoles(): void {
    const slots = this.#slots;
    const holes = new Int32Array(this.#end - this.size);
    let kept = 0;
    for (let at = 0; at < this.#end; at++) {
      const slot = slots[at];
      if (slot === HOLE) {
        holes[at - kept] = at;
      } else if (kept++ < at) {
        slots[kept - 1] = slot;
        this.#heads.set(slot, POSITION, kept);
      }
    }
    this.#start = 0;
    this.#end = kept;
    this.#beginEra((at) => at - countBelow(holes, at));
  }

  #beginEra(translate: Translation): void {
    this.#era.translate = translate;
    this.#era.next = {};
    this.#era = this.#era.next;
  }
}
