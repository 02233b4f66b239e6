const PAGE_BITS = 13;
const PAGE_SLOTS = 1 << PAGE_BITS;
const NONE = new Float64Array(0);

function collect(page: Float64Array, least: number, first: number, slots: number[]): void {
  for (let at = 0; at < page.length; at++) if (page[at] >= least) slots.push(first + at);
}

/**
 * A number for each slot, 0 unless set. It takes no memory until something else is. It grows by pages, since copying
 * one long array again and again took a twentieth of a join.
 */
export class Column {
  #pages: Float64Array[] = [];
  /** The same, less those that a copy shares. */
  #writable = this.#pages;

  get memoryBytes(): number {
    return this.#pages.reduce((bytes, page) => bytes + page.byteLength, 0);
  }

  get(slot: number): number {
    const index = slot >> PAGE_BITS;
    if (index >= this.#pages.length) return 0;
    const page = this.#pages[index];
    const at = slot & (PAGE_SLOTS - 1);
    return at < page.length ? page[at] : 0;
  }

  set(slot: number, value: number): void {
    const index = slot >> PAGE_BITS;
    const at = slot & (PAGE_SLOTS - 1);
    if (index >= this.#writable.length || at >= this.#writable[index].length) {
      if (value === this.get(slot)) return;
      this.#grow(index, at);
    }
    this.#writable[index][at] = value;
  }

  /** Keeps these slots only, each under the number that stands at its place in `numbers`. */
  keep(slots: readonly number[], numbers: readonly number[]): void {
    if (this.#pages.length === 0) return;
    const kept = new Column();
    for (let index = 0; index < slots.length; index++) kept.set(numbers[index], this.get(slots[index]));
    this.#pages = this.#writable = kept.#pages;
  }

  /** The slots whose number is at least that, which must be above 0. */
  atLeast(least: number): number[] {
    const slots: number[] = [];
    for (const [index, page] of this.#pages.entries()) collect(page, least, index << PAGE_BITS, slots);
    return slots;
  }

  /** To read. A page is copied when it is next written, since to copy ten million slots at once is a pause. */
  copy(): Column {
    const column = new Column();
    column.#pages = this.#pages.slice();
    this.#writable = this.#pages.map(() => NONE);
    return column;
  }

  /** The first page starts small, so that a small table stays so. */
  #grow(index: number, at: number): void {
    for (const pages of [this.#pages, this.#writable]) while (pages.length <= index) pages.push(NONE);
    const old = this.#pages[index];
    const page = new Float64Array(index > 0 ? PAGE_SLOTS : Math.max(old.length, Math.min(PAGE_SLOTS, 2 * at + 8)));
    page.set(old);
    this.#pages[index] = this.#writable[index] = page;
  }
}
