import { KIB } from '../base/limits.js';
import { afterVarint, type Bytes, bytesOf, varintAt } from '../codec/bytes.js';
import { afterKey } from './key-bytes.js';

const FIRST_BYTES = 64;
/** The pages of a small table grow to this as it is written, so that not every other write makes one. */
const BUSY_BYTES = 8 * KIB;
const PAGE_BYTES = 256 * KIB;
/** A larger record has a page of its own. */
const MAX_SHARED_BYTES = PAGE_BYTES / 8;

/** Records, one after another: a key, the length of a value, and the value. */
export class Page {
  space: Bytes;
  end = 0;
  /** Bytes of the records that are still in use. */
  live = 0;
  /** A dump is reading it, so its bytes must stay as they are. */
  isLent = false;

  constructor(space: Bytes) {
    this.space = space;
  }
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
  /** Fresh memory makes the collector run, and costs a fault for each 4 KiB. */
  #spare: Bytes | undefined;
  #live = 0;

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

  /** The bytes as they are now, by number, for as long as the caller holds them. */
  lend(copied: boolean): Bytes[] {
    return this.#pages.map((page) => {
      if (page && copied) return bytesOf(Buffer.from(page.space.bytes.subarray(0, page.end)));
      if (page) page.isLent = true;
      return page?.space as Bytes;
    });
  }

  clear(): void {
    this.#pages = [undefined];
    this.#freeNumbers = [];
    this.#waiting = [];
    this.#tail = this.#live = 0;
    this.#spare = undefined;
  }

  #isSparse(number: number): boolean {
    const page = this.at(number);
    return number !== this.#tail && 2 * page.live < page.end;
  }

  #add(size: number): number {
    const number = this.#freeNumbers.pop() ?? this.#pages.length;
    const spare = size === PAGE_BYTES ? this.#spare : undefined;
    if (spare) this.#spare = undefined;
    this.#pages[number] = new Page(spare ?? bytesOf(Buffer.allocUnsafeSlow(size)));
    return number;
  }

  #free(number: number): void {
    const { space, isLent } = this.at(number);
    if (space.bytes.length === PAGE_BYTES && !isLent) this.#spare = space;
    if (this.#live < PAGE_BYTES) this.#spare = undefined;
    if (number === this.#tail) this.#tail = 0;
    if (this.#waiting.length > 0) this.#waiting = this.#waiting.filter((other) => other !== number);
    this.#pages[number] = undefined;
    this.#freeNumbers.push(number);
  }
}
