const PAGE_BITS = 15;
const PAGE_SLOTS = 1 << PAGE_BITS;

/**
 * A reference for each slot, `undefined` unless set. In pages like a `Column`, and a class of its own so that each
 * `get` meets one kind of array.
 */
export class Cells<Item> {
  #pages: (Item | undefined)[][] = [];
  #writable = this.#pages;

  /** Without the items. */
  get memoryBytes(): number {
    return this.#pages.reduce((bytes, page) => bytes + 8 * page.length, 0);
  }

  get(slot: number): Item | undefined {
    const index = slot >> PAGE_BITS;
    if (index >= this.#pages.length) return undefined;
    const page = this.#pages[index];
    const at = slot & (PAGE_SLOTS - 1);
    return at < page.length ? page[at] : undefined;
  }

  set(slot: number, item: Item | undefined): void {
    const index = slot >> PAGE_BITS;
    const at = slot & (PAGE_SLOTS - 1);
    if (index >= this.#writable.length || at >= this.#writable[index].length) {
      if (item === this.get(slot)) return;
      this.#grow(index, at);
    }
    this.#writable[index][at] = item;
  }

  /** Keeps these slots only, each under the number that stands at its place in `numbers`. */
  keep(slots: readonly number[], numbers: readonly number[]): void {
    const kept = new Cells<Item>();
    for (let index = 0; index < slots.length; index++) kept.set(numbers[index], this.get(slots[index]));
    this.#pages = this.#writable = kept.#pages;
  }

  copy(): Cells<Item> {
    const cells = new Cells<Item>();
    cells.#pages = this.#pages.slice();
    this.#writable = this.#pages.map(() => []);
    return cells;
  }

  #grow(index: number, at: number): void {
    for (const pages of [this.#pages, this.#writable]) while (pages.length <= index) pages.push([]);
    const old = this.#pages[index];
    const page = new Array<Item | undefined>(
      index > 0 ? PAGE_SLOTS : Math.max(old.length, Math.min(PAGE_SLOTS, 4 * at + 8)),
    );
    for (let kept = 0; kept < old.length; kept++) page[kept] = old[kept];
    this.#pages[index] = this.#writable[index] = page;
  }
}
