import { TablemeshError } from '../base/error.js';
import { MAX_ROWS } from '../base/limits.js';
import type { Key } from '../codec/entry.js';
import { Cells } from './cells.js';
import { Column } from './column.js';
import { SlotHeap } from './slot-heap.js';

const LEAST_TO_COMPACT = 1024;

/** A table's memory. Each key has a numbered slot, and what is known of it stands in arrays, not in an object a row. */
export class Slots<Content> {
  /** The keys that have a value, in the order in which they got one. */
  readonly rows = new Map<Key, number>();
  /** The keys that have only a tombstone. */
  readonly graves = new Map<Key, number>();
  /** `undefined` in a free slot. */
  readonly keys = new Cells<Key>();
  readonly contents = new Cells<Content>();
  /** What the first read made of the content. */
  readonly decoded = new Cells<unknown>();
  /** Every slot, free or not, is below this. */
  end = 0;
  /** Scans under way. They count on slots keeping their numbers. */
  scans = 0;
  #free: number[] = [];
  readonly #columns: Column[] = [];
  readonly #heaps: SlotHeap[] = [];
  readonly #positions = this.column();

  column(): Column {
    const column = new Column();
    this.#columns.push(column);
    return column;
  }

  heap(): SlotHeap {
    const heap = new SlotHeap(this.#positions);
    this.#heaps.push(heap);
    return heap;
  }

  /** -1 if the key has no slot. */
  find(key: Key): number {
    return this.rows.get(key) ?? (this.graves.size > 0 ? (this.graves.get(key) ?? -1) : -1);
  }

  checkRoom(count: number): void {
    if (this.end - this.#free.length + count <= MAX_ROWS) return;
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `A table holds at most ${MAX_ROWS} rows. Spread them over several tables.`,
    );
  }

  /** The caller enters the slot in `rows` or `graves`, and sets every column. */
  add(key: Key): number {
    if (this.#free.length === 0) this.checkRoom(1);
    const slot = this.#free.pop() ?? this.end++;
    this.keys.set(slot, key);
    return slot;
  }

  free(slot: number): void {
    const key = this.keys.get(slot) as Key;
    if (!this.rows.delete(key)) this.graves.delete(key);
    for (const heap of this.#heaps) heap.remove(slot);
    this.keys.set(slot, undefined);
    this.contents.set(slot, undefined);
    this.decoded.set(slot, undefined);
    this.#free.push(slot);
  }

  get sparse(): boolean {
    return this.end >= LEAST_TO_COMPACT && this.#free.length > this.end * 0.875;
  }

  /** Gives back the memory of the free slots. */
  compact(): void {
    const kept: number[] = [];
    const newSlots = new Int32Array(this.end);
    for (const map of [this.rows, this.graves]) {
      for (const [key, slot] of map) {
        newSlots[slot] = kept.push(slot) - 1;
        map.set(key, newSlots[slot]);
      }
    }
    for (const heap of this.#heaps) heap.renumber(newSlots);
    this.#keep(kept);
  }

  clear(): void {
    this.rows.clear();
    this.graves.clear();
    for (const heap of this.#heaps) heap.clear();
    this.#keep([]);
  }

  #keep(kept: readonly number[]): void {
    for (const column of [this.keys, this.contents, this.decoded, ...this.#columns]) column.keep(kept);
    this.end = kept.length;
    this.#free = [];
  }
}
