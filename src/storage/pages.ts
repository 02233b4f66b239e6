import { KIB } from '../base/limits.js';
import { afterVarint, type Bytes, bytesOf, varintAt } from '../codec/bytes.js';
import { afterKey } from '../codec/key.js';
import type { Block, Owner, Slabs } from './slabs.js';

const FIRST_BYTES = 64;
/** The pages of a small table grow to this as it is written, so that not every other write makes one. */
const BUSY_BYTES = 8 * KIB;
const PAGE_BYTES = 256 * KIB;
/** A larger record has a page of its own. */
const MAX_SHARED_BYTES = PAGE_BYTES / 8;

/** Records, one after another: a key, the length of a value, and the value. */
export class Page implements Owner {
  block: Block;
  space: Bytes;
  end = 0;
  /** Bytes of the records that are still in use. */
  live = 0;

  constructor(slabs: Slabs, size: number, staysPut: boolean) {
    this.block = slabs.allocate(size, this, staysPut);
    this.space = this.block.space;
  }

  /** A dump is reading it, so its bytes must stay as they are. */
  get isLent(): boolean {
    return this.block.loans > 0;
  }

  moveTo(block: Block): void {
    this.space.bytes.copy(block.space.bytes, 0, 0, this.end);
    this.block = block;
    this.space = block.space;
  }
}

/** The bytes of each page as they were, by its number, until `end` is called. */
export interface Loan {
  readonly spaces: readonly Bytes[];
  end(): void;
}

export function afterRecord(bytes: Buffer, start: number): number {
  const valueAt = afterKey(bytes, start);
  return afterVarint(bytes, valueAt) + varintAt(bytes, valueAt);
}

/**
 * A table's keys and values, outside the collected heap. Records are only appended. A page that is half holes is
 * emptied by the write that next makes another so, which keeps the holes within the size of the rows under any load.
 */
export class Pages {
  /** By number, from 1. */
  #pages: (Page | undefined)[] = [undefined];
  #freeNumbers: number[] = [];
  /** The page that takes new records, and those that are to be emptied. */
  #tail = 0;
  #waiting: number[] = [];
  #live = 0;
  readonly #slabs: Slabs;
  /** Its values may be secrets, so no copy of one is left behind. */
  isSecret = false;

  constructor(slabs: Slabs) {
    this.#slabs = slabs;
  }

  get memoryBytes(): number {
    return this.#pages.reduce((bytes, page) => bytes + (page?.block.size ?? 0), 0);
  }

  /** Of the records that are in use. */
  get liveBytes(): number {
    return this.#live;
  }

  at(number: number): Page {
    return this.#pages[number] as Page;
  }

  /** Makes room for a record, and returns its page. The record is the last `size` bytes before that page's `end`. */
  append(size: number): number {
    let number = this.#tail;
    if (size > MAX_SHARED_BYTES) {
      number = this.#add(size);
    } else if (number === 0 || this.at(number).end + size > this.at(number).space.bytes.length) {
      const full = number;
      const grown = full === 0 ? FIRST_BYTES : Math.min(BUSY_BYTES, 2 * this.at(full).space.bytes.length);
      number = this.#add(Math.min(PAGE_BYTES, Math.max(grown, 2 * size, this.#live >> 1)));
      this.#tail = number;
      if (full !== 0 && this.at(full).live === 0) this.#free(full);
      else if (full !== 0 && this.#isSparse(full)) this.#waiting.push(full);
    }
    const page = this.at(number);
    page.end += size;
    page.live += size;
    this.#live += size;
    return number;
  }

  release(number: number, size: number): void {
    const page = this.at(number);
    const wasSparse = this.#isSparse(number);
    page.live -= size;
    this.#live -= size;
    if (page.live === 0 && (number !== this.#tail || (this.#live === 0 && page.space.bytes.length > BUSY_BYTES)))
      this.#free(number);
    else if (!wasSparse && this.#isSparse(number)) this.#waiting.push(number);
  }

  /** A page whose records must be moved, or 0. The last to grow sparse waits, since rows often leave in order. */
  takeSparse(): number {
    return this.#waiting.length > 1 ? (this.#waiting.shift() as number) : 0;
  }

  lend(copied: boolean): Loan {
    const spaces = this.#pages.map((page) =>
      page && copied ? bytesOf(Buffer.from(page.space.bytes.subarray(0, page.end))) : (page?.space as Bytes),
    );
    const blocks = copied ? [] : this.#pages.flatMap((page) => page?.block ?? []);
    return { spaces, end: this.#slabs.lend(blocks, spaces) };
  }

  /** Frees every page. It is not used after that. */
  close(): void {
    for (const page of this.#pages) {
      if (page && this.isSecret) page.space.bytes.fill(0);
      if (page) this.#slabs.free(page.block);
    }
  }

  #isSparse(number: number): boolean {
    const page = this.at(number);
    return number !== this.#tail && 2 * page.live < page.end;
  }

  #add(size: number): number {
    const number = this.#freeNumbers.pop() ?? this.#pages.length;
    this.#pages[number] = new Page(this.#slabs, size, this.isSecret);
    return number;
  }

  #free(number: number): void {
    this.#slabs.free(this.at(number).block);
    if (number === this.#tail) this.#tail = 0;
    if (this.#waiting.length > 0) this.#waiting = this.#waiting.filter((other) => other !== number);
    this.#pages[number] = undefined;
    this.#freeNumbers.push(number);
  }
}
