import { TablemeshError } from '../base/error.js';
import { MAX_ROWS } from '../base/limits.js';
import {
  afterVarint,
  type Bytes,
  copyBytes,
  putVarint,
  readLatin1,
  sameBytes,
  varintAt,
  varintSize,
  writeLatin1,
} from '../codec/bytes.js';
import type { Key, Packed } from '../codec/entry.js';
import { afterKey, readKey } from '../codec/key.js';
import type { RawEntry } from '../codec/raw-entry.js';
import { Cells } from './cells.js';
import { Column } from './column.js';
import { HASH, Heads, LABEL, OFFSET, PAGE, POSITION } from './heads.js';
import { hashOf, spelt } from './key-bytes.js';
import { KeyIndex } from './key-index.js';
import { afterRecord, type Loan, Pages } from './pages.js';
import { RowOrder } from './row-order.js';
import type { Slabs } from './slabs.js';
import { SlotHeap } from './slot-heap.js';

const LEAST_TO_COMPACT = 1024;

function point(raw: RawEntry, source: Bytes, start: number): void {
  raw.source = source;
  raw.keyAt = start;
  raw.keyEnd = raw.valueAt = afterKey(source.bytes, start);
  raw.valueEnd = afterVarint(source.bytes, raw.valueAt) + varintAt(source.bytes, raw.valueAt);
}

/** A table's rows as they were at one moment. */
export interface Frozen {
  /** Points `raw` at the slot's key and value. Returns false for a slot that was no row. */
  read(slot: number, raw: RawEntry): boolean;
  /** Nothing may be read after this. */
  end(): void;
}

function frozenOf(heads: Heads, { spaces, end }: Loan, withTombstones: boolean): Frozen {
  const read = (slot: number, raw: RawEntry): boolean => {
    if (heads.get(slot, withTombstones ? PAGE : POSITION) === 0) return false;
    point(raw, spaces[heads.get(slot, PAGE)], heads.get(slot, OFFSET));
    return true;
  };
  return { read, end };
}

/**
 * A table's memory. Each key has a numbered slot, and a record in a page with its value, if it has one. What else is
 * known of it stands in arrays, so that a row is no object and no string.
 */
export class Slots {
  /** The slots that are rows. The others that are in use hold only a tombstone. */
  readonly order: RowOrder;
  /** Every slot, free or not, is below this. */
  end = 0;
  /** Scans under way. They count on slots keeping their numbers. */
  scans = 0;
  #free: number[] = [];
  /** Free slots that are not listed, and so of no use until they are compacted. */
  #unlisted = 0;
  readonly #slabs: Slabs;
  readonly #heads = new Heads();
  readonly #index = new KeyIndex(this.#heads);
  #pages: Pages;
  readonly #columns: Column[] = [];
  readonly #cells: Cells<unknown>[] = [];
  readonly #heaps: SlotHeap[] = [];
  readonly #positions = this.column();

  constructor(slabs: Slabs) {
    this.#slabs = slabs;
    this.#pages = new Pages(slabs);
    this.order = new RowOrder(this.#heads);
  }

  /** The slots in use. */
  get size(): number {
    return this.end - this.#free.length - this.#unlisted;
  }

  get memoryBytes(): number {
    const parts = [this.#pages, this.#heads, this.#index, this.order, ...this.#columns, ...this.#cells, ...this.#heaps];
    return parts.reduce((bytes, { memoryBytes }) => bytes + memoryBytes, 0);
  }

  /** Of the keys and values in its pages. */
  get pagedBytes(): number {
    return this.#pages.liveBytes;
  }

  get sparse(): boolean {
    return this.#unlisted > 0 || (this.end >= LEAST_TO_COMPACT && this.#free.length > this.end * 0.875);
  }

  /** Has values overwritten as they leave, since they may be secrets. */
  keepSecret(): void {
    this.#pages.isSecret = true;
  }

  column(): Column {
    const column = new Column();
    this.#columns.push(column);
    return column;
  }

  /** They are emptied when a slot is freed. */
  cells<Item>(): Cells<Item> {
    const cells = new Cells<Item>();
    this.#cells.push(cells);
    return cells;
  }

  heap(): SlotHeap {
    const heap = new SlotHeap(this.#positions);
    this.#heaps.push(heap);
    return heap;
  }

  /** -1 if the key has no slot. */
  find(key: Key): number {
    return spelt.spell(key) ? this.#find(spelt.out.space, 0, spelt.out.length, spelt.hash) : -1;
  }

  isUsed(slot: number): boolean {
    return slot < this.end && this.#heads.get(slot, PAGE) !== 0;
  }

  isRow(slot: number): boolean {
    return this.#heads.get(slot, POSITION) !== 0;
  }

  labelAt(slot: number): number {
    return this.#heads.get(slot, LABEL);
  }

  setLabel(slot: number, label: number): void {
    this.#heads.set(slot, LABEL, label);
  }

  keyAt(slot: number): Key {
    return readKey(this.#spaceAt(slot).bytes, this.#heads.get(slot, OFFSET));
  }

  /** `undefined` if it has none. */
  valueAt(slot: number): Packed | undefined {
    const { bytes } = this.#spaceAt(slot);
    const at = afterKey(bytes, this.#heads.get(slot, OFFSET));
    const size = varintAt(bytes, at);
    const start = afterVarint(bytes, at);
    return size === 0 ? undefined : readLatin1(bytes, start, start + size);
  }

  valueSizeAt(slot: number): number {
    const { bytes } = this.#spaceAt(slot);
    return varintAt(bytes, afterKey(bytes, this.#heads.get(slot, OFFSET)));
  }

  /** Points `raw` at the slot's key and value. */
  readRaw(slot: number, raw: RawEntry): void {
    point(raw, this.#spaceAt(slot), this.#heads.get(slot, OFFSET));
  }

  /** The rows as they are now, whatever is written later. */
  freeze(withTombstones = false): Frozen {
    return frozenOf(this.#heads.copy(), this.#pages.lend(this.#pages.isSecret), withTombstones);
  }

  /** That many rows are about to come. */
  expect(count: number): void {
    if (this.size === 0) this.#index.reserve(Math.min(count, MAX_ROWS));
  }

  checkRoom(count: number): void {
    if (this.size + count <= MAX_ROWS) return;
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `A table holds at most ${MAX_ROWS} rows. Spread them over several tables.`,
    );
  }

  /** For a key that has no slot. The caller enters it in `order` if it is a row, and sets every column. */
  add(key: Key, value: Packed | undefined): number {
    spelt.spell(key);
    const slot = this.#allot(spelt.hash);
    this.#write(slot, spelt.out.space, 0, spelt.out.length, value);
    return slot;
  }

  findRaw(raw: RawEntry): number {
    if (!raw.isHashed) this.#lookAhead(raw);
    return this.#find(raw.source, raw.keyAt, raw.keyEnd, raw.hash);
  }

  hasValue(slot: number, { source, valueAt, valueEnd }: RawEntry): boolean {
    const space = this.#spaceAt(slot);
    const at = afterKey(space.bytes, this.#heads.get(slot, OFFSET));
    return (
      varintAt(space.bytes, at) === varintAt(source.bytes, valueAt) && sameBytes(source, valueAt, valueEnd, space, at)
    );
  }

  /** Like {@link add}, for the entry that {@link findRaw} has just missed. */
  addRaw(raw: RawEntry): number {
    const slot = this.#allot(raw.hash);
    this.#writeRaw(slot, raw);
    return slot;
  }

  setRaw(slot: number, raw: RawEntry): void {
    const page = this.#heads.get(slot, PAGE);
    const at = this.#heads.get(slot, OFFSET);
    const { space, isLent } = this.#pages.at(page);
    const valueAt = at + raw.keyEnd - raw.keyAt;
    if (afterRecord(space.bytes, at) - valueAt === raw.valueEnd - raw.valueAt && !isLent) {
      copyBytes(raw.source, raw.valueAt, raw.valueEnd, space, valueAt);
      return;
    }
    this.#writeRaw(slot, raw);
    this.#release(page, at);
    this.#emptySparsePages();
  }

  setValue(slot: number, value: Packed | undefined): void {
    const page = this.#heads.get(slot, PAGE);
    const at = this.#heads.get(slot, OFFSET);
    const { space, isLent } = this.#pages.at(page);
    const keyEnd = afterKey(space.bytes, at);
    if (value?.length === varintAt(space.bytes, keyEnd) && !isLent) {
      writeLatin1(space.bytes, afterVarint(space.bytes, keyEnd), value);
      return;
    }
    this.#write(slot, space, at, keyEnd, value);
    this.#release(page, at);
    this.#emptySparsePages();
  }

  free(slot: number): void {
    const heads = this.#heads;
    if (this.isRow(slot)) this.order.remove(slot);
    for (const heap of this.#heaps) heap.remove(slot);
    for (const cells of this.#cells) cells.set(slot, undefined);
    this.#index.remove(heads.get(slot, HASH), slot);
    this.#release(heads.get(slot, PAGE), heads.get(slot, OFFSET));
    heads.set(slot, PAGE, 0);
    this.#free.push(slot);
    this.#emptySparsePages();
  }

  /** Gives back the memory of the free slots. */
  compact(): void {
    const kept = [...this.order];
    for (let slot = 0; slot < this.end; slot++) if (this.isUsed(slot) && !this.isRow(slot)) kept.push(slot);
    const newSlots = new Int32Array(this.end);
    for (let slot = 0; slot < kept.length; slot++) newSlots[kept[slot]] = slot;
    for (const heap of this.#heaps) heap.renumber(newSlots);
    this.order.renumber(newSlots);
    this.#keep(kept, [...kept.keys()], kept.length);
  }

  /** Frees every slot but these, at a cost that follows their number. They keep theirs. Gives the rows as they were. */
  retain(kept: readonly number[]): Frozen {
    const pages = this.#pages;
    const loan = pages.lend(false);
    const heads = this.#heads;
    for (const heap of this.#heaps) heap.retain(kept);
    const before = this.#keep(kept, kept, kept.length > 0 ? this.end : 0);
    this.order.retain(kept);
    this.#pages = Object.assign(new Pages(this.#slabs), { isSecret: pages.isSecret });
    for (const slot of kept) {
      const { space } = pages.at(heads.get(slot, PAGE));
      const at = heads.get(slot, OFFSET);
      const end = afterRecord(space.bytes, at);
      copyBytes(space, at, end, this.#append(slot, end - at), heads.get(slot, OFFSET));
    }
    pages.close();
    return frozenOf(before, loan, false);
  }

  /** Returns the heads as they were. */
  #keep(kept: readonly number[], numbers: readonly number[], end: number): Heads {
    const before = this.#heads.keep(kept, numbers, end);
    for (const column of [...this.#cells, ...this.#columns]) column.keep(kept, numbers);
    this.#index.clear();
    for (const slot of numbers) this.#index.add(this.#heads.get(slot, HASH), slot);
    this.end = end;
    this.#free = [];
    this.#unlisted = end - kept.length;
    return before;
  }

  /** Two loops, so that the processor fetches the buckets of many rows at once. */
  #lookAhead(first: RawEntry): void {
    for (let raw: RawEntry | undefined = first; raw; raw = raw.next) {
      raw.hash = hashOf(raw.source, raw.keyAt, raw.keyEnd);
      raw.isHashed = true;
    }
    for (let raw = first.next; raw; raw = raw.next) this.#index.prefetch(raw.hash);
  }

  #spaceAt(slot: number): Bytes {
    return this.#pages.at(this.#heads.get(slot, PAGE)).space;
  }

  /** No key's bytes begin with those of another, so equal bytes are the same key. */
  #find(source: Bytes, start: number, end: number, hash: number): number {
    const heads = this.#heads;
    for (let slot = this.#index.first(hash); slot >= 0; slot = this.#index.next(hash)) {
      if (heads.get(slot, HASH) !== hash) continue;
      if (sameBytes(source, start, end, this.#spaceAt(slot), heads.get(slot, OFFSET))) return slot;
    }
    return -1;
  }

  #allot(hash: number): number {
    if (this.#free.length === 0) {
      this.checkRoom(1);
      this.#heads.reserve(this.end);
    }
    const slot = this.#free.pop() ?? this.end++;
    this.#heads.set(slot, HASH, hash);
    this.#index.add(hash, slot);
    return slot;
  }

  #append(slot: number, size: number): Bytes {
    const number = this.#pages.append(size);
    const { space, end } = this.#pages.at(number);
    this.#heads.set(slot, PAGE, number);
    this.#heads.set(slot, OFFSET, end - size);
    return space;
  }

  #write(slot: number, source: Bytes, keyAt: number, keyEnd: number, value = ''): void {
    const space = this.#append(slot, keyEnd - keyAt + varintSize(value.length) + value.length);
    const at = this.#heads.get(slot, OFFSET);
    copyBytes(source, keyAt, keyEnd, space, at);
    const valueAt = putVarint(space.bytes, at + keyEnd - keyAt, value.length);
    if (value !== '') writeLatin1(space.bytes, valueAt, value);
  }

  #writeRaw(slot: number, { source, keyAt, keyEnd, valueAt, valueEnd }: RawEntry): void {
    const space = this.#append(slot, keyEnd - keyAt + valueEnd - valueAt);
    const at = this.#heads.get(slot, OFFSET);
    copyBytes(source, keyAt, keyEnd, space, at);
    copyBytes(source, valueAt, valueEnd, space, at + keyEnd - keyAt);
  }

  #release(page: number, at: number): void {
    const { bytes } = this.#pages.at(page).space;
    const end = afterRecord(bytes, at);
    if (this.#pages.isSecret) bytes.fill(0, afterVarint(bytes, afterKey(bytes, at)), end);
    this.#pages.release(page, end - at);
  }

  /** A record is in use if its key's slot still points to it. */
  #emptySparsePages(): void {
    const heads = this.#heads;
    for (let number = this.#pages.takeSparse(); number !== 0; number = this.#pages.takeSparse()) {
      const page = this.#pages.at(number);
      const { space } = page;
      for (let at = 0; page.live > 0; ) {
        const keyEnd = afterKey(space.bytes, at);
        const end = afterRecord(space.bytes, at);
        const slot = this.#find(space, at, keyEnd, hashOf(space, at, keyEnd));
        if (slot >= 0 && heads.get(slot, PAGE) === number && heads.get(slot, OFFSET) === at) {
          copyBytes(space, at, end, this.#append(slot, end - at), heads.get(slot, OFFSET));
          this.#release(number, at);
        }
        at = end;
      }
    }
  }
}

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
