const PAGE_BITS = 12;
const PAGE_SLOTS = 1 << PAGE_BITS;
const FIELDS = 5;
/** Stands for each page whose slots are all free. It is never written. */
const FREE = new Int32Array(FIELDS * PAGE_SLOTS);

/** The number of the page that holds the slot's record. 0 in a free slot. */
export const PAGE = 0;
export const OFFSET = 1;
/** Of its key. */
export const HASH = 2;
/** Where it stands in the order of the rows, from 1. 0 unless it is a row. */
export const POSITION = 3;
/** A number for the store to use. */
export const LABEL = 4;

/** What every slot has, side by side, so that a look-up misses the processor's cache once. */
export class Heads {
  #pages: Int32Array[] = [];
  /** The same, less those that a copy shares. */
  #writable: (Int32Array | undefined)[] = this.#pages;

  get memoryBytes(): number {
    return this.#pages.reduce((bytes, page) => bytes + (page === FREE ? 0 : page.byteLength), 0);
  }

  /** Of a slot that there is {@link reserve}d room for. */
  get(slot: number, field: number): number {
    return this.#pages[slot >> PAGE_BITS][(slot & (PAGE_SLOTS - 1)) * FIELDS + field];
  }

  set(slot: number, field: number, value: number): void {
    const page = this.#writable[slot >> PAGE_BITS] ?? this.#unshare(slot >> PAGE_BITS);
    page[(slot & (PAGE_SLOTS - 1)) * FIELDS + field] = value;
  }

  /** That field of the first `count` of these slots. */
  gather(field: number, slots: Int32Array, count: number, into: Int32Array): void {
    const pages = this.#pages;
    for (let at = 0; at < count; at++)
      into[at] = pages[slots[at] >> PAGE_BITS][(slots[at] & (PAGE_SLOTS - 1)) * FIELDS + field];
  }

  /** Slots are reserved in order. The first page starts small, so that a small table stays so. */
  reserve(slot: number): void {
    const index = slot >> PAGE_BITS;
    const old = index < this.#pages.length ? this.#pages[index] : FREE;
    if (old !== FREE && (slot & (PAGE_SLOTS - 1)) * FIELDS < old.length) return;
    const page = new Int32Array(FIELDS * (index > 0 ? PAGE_SLOTS : Math.min(PAGE_SLOTS, 2 * slot + 2)));
    if (old !== FREE) page.set(old);
    this.#pages[index] = this.#writable[index] = page;
  }

  /** As in a `Column`. Every other slot below `end` is free. Returns the heads as they were. */
  keep(slots: readonly number[], numbers: readonly number[], end: number): Heads {
    const before = new Heads();
    before.#pages = this.#pages;
    this.#pages = this.#writable = Array.from({ length: Math.ceil(end / PAGE_SLOTS) }, () => FREE);
    if (end > 0) this.reserve(Math.min(end, PAGE_SLOTS) - 1);
    for (let index = 0; index < slots.length; index++) {
      this.reserve(numbers[index]);
      for (let field = 0; field < FIELDS; field++) this.set(numbers[index], field, before.get(slots[index], field));
    }
    return before;
  }

  /** As a `Column` is. */
  copy(): Heads {
    const heads = new Heads();
    heads.#pages = this.#pages.slice();
    this.#writable = this.#pages.map(() => undefined);
    return heads;
  }

  #unshare(index: number): Int32Array {
    const page = this.#pages[index].slice();
    this.#pages[index] = this.#writable[index] = page;
    return page;
  }
}
