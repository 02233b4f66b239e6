import { MIB } from '../base/limits.js';
import { ByteWriter } from '../codec/byte-writer.js';
import { afterVarint, readLatin1, varintAt } from '../codec/bytes.js';
import { type Entry, type Key, type Packed, plainEntry } from '../codec/entry.js';
import { readKey } from '../codec/key.js';
import { RawEntry } from '../codec/raw-entry.js';
import type { Cells } from '../storage/cells.js';
import type { Column } from '../storage/column.js';
import type { Slots } from '../storage/slots.js';

/** The entries of one key that none of the others replaces. Never changed in place. */
export type Siblings = readonly Entry[];

/** Stamp, origin, deadline and base. */
const NUMBERS = 4;
/** What the objects of a row cost beside its value, roughly, and the most that those of paged rows may weigh. */
const ROW_WEIGHT = 300;
const MAX_WEIGHT = 32 * MIB;

const SAMPLES = 100;

const OUT = new ByteWriter();
const RAW = new RawEntry();

function pack({ stamp, origin, deadline, base, replaces = [] }: Entry, value: Packed): Packed {
  OUT.varint(replaces.length);
  OUT.double(stamp);
  OUT.double(origin);
  OUT.double(deadline);
  OUT.double(base);
  for (const number of replaces) OUT.double(number);
  OUT.latin1(value);
  return OUT.takeText(0);
}

/**
 * The entries of merging rows. Most rows are one value, which lives in the table's pages and has objects only while it
 * is in use. The rest are objects.
 */
export class PagedSiblings {
  readonly #slots: Slots;
  readonly #objects: Cells<Siblings>;
  /** What a reader made of the row. It goes with the objects. */
  readonly memos: Cells<unknown>;
  /** Of the objects of paged rows. */
  readonly #weights: Column;
  #weight = 0;
  #hand = 0;

  constructor(slots: Slots) {
    this.#slots = slots;
    this.#objects = slots.cells();
    this.memos = slots.cells();
    this.#weights = slots.column();
  }

  /** Of the objects, without the values of rows that are not paged. It counts those rows' entries in a sample. */
  get memoryBytes(): number {
    const step = Math.ceil(this.#slots.end / SAMPLES);
    let entries = 0;
    for (let slot = 0; slot < this.#slots.end; slot += step)
      if (this.#weights.get(slot) === 0) entries += this.#objects.get(slot)?.length ?? 0;
    return this.#weight + entries * step * ROW_WEIGHT;
  }

  /** `undefined` where nothing was set. With `keep`, the objects stay for the next call. */
  get(slot: number, keep: boolean): Siblings | undefined {
    const held = this.#objects.get(slot);
    if (held) return held;
    this.#slots.readRaw(slot, RAW);
    const siblings = unpack(RAW, this.#slots.keyAt(slot));
    RAW.release();
    if (siblings && keep) this.#keep(slot, siblings);
    return siblings;
  }

  /** Returns the slot, which with -1 is a new one. `mayPage` is false for entries that must stay the same objects. */
  set(found: number, key: Key, siblings: Siblings | undefined, mayPage: boolean): number {
    const value = mayPage && siblings?.length === 1 ? siblings[0].value : undefined;
    const packed = value && pack((siblings as Siblings)[0], value);
    const wasInUse = found >= 0 && this.#objects.get(found) !== undefined;
    const slot = found < 0 ? this.#slots.add(key, packed) : found;
    if (found >= 0) {
      this.release(slot);
      if (packed || this.#slots.valueSizeAt(slot) > 0) this.#slots.setValue(slot, packed);
    }
    this.memos.set(slot, undefined);
    this.#objects.set(slot, packed ? undefined : siblings);
    if (packed && wasInUse) this.#keep(slot, siblings as Siblings);
    return slot;
  }

  /** Of the values. */
  bytesAt(slot: number): number {
    const held = this.#objects.get(slot);
    if (held) return held.reduce((bytes, { value }) => bytes + (value?.length ?? 0), 0);
    this.#slots.readRaw(slot, RAW);
    const bytes = RAW.valueEnd - valueStart(RAW);
    RAW.release();
    return bytes;
  }

  /** Lets go of the objects of a paged row. */
  release(slot: number): void {
    const weight = this.#weights.get(slot);
    if (weight === 0) return;
    this.#weight -= weight;
    this.#weights.set(slot, 0);
    this.#objects.set(slot, undefined);
    this.memos.set(slot, undefined);
  }

  /** Before all other slots are freed. */
  retain(kept: readonly number[]): void {
    for (const slot of kept) this.release(slot);
    this.#weight = 0;
  }

  /** Gives each slot's entries as they are now, whatever is written later. Where nothing was set, it gives the key. */
  freeze(): { read(slot: number): Siblings | Key | undefined; end(): void } {
    const objects = this.#objects.copy();
    const { read, end } = this.#slots.freeze(true);
    const raw = new RawEntry();
    const paged = (key: Key): Siblings | Key => unpack(raw, key) ?? key;
    const at = (slot: number): Siblings | Key => objects.get(slot) ?? paged(readKey(raw.source.bytes, raw.keyAt));
    return { read: (slot) => (read(slot, raw) ? at(slot) : undefined), end };
  }

  #keep(slot: number, siblings: Siblings): void {
    const weight = ROW_WEIGHT + 2 * (siblings[0].value as Packed).length;
    while (this.#weight > 0 && this.#weight + weight > MAX_WEIGHT) {
      this.#hand = (this.#hand + 1) % this.#slots.end;
      this.release(this.#hand);
    }
    this.#objects.set(slot, siblings);
    this.#weights.set(slot, weight);
    this.#weight += weight;
  }
}

function valueStart({ source: { bytes }, valueAt }: RawEntry): number {
  const countAt = afterVarint(bytes, valueAt);
  return afterVarint(bytes, countAt) + 8 * (NUMBERS + varintAt(bytes, countAt));
}

function unpack(raw: RawEntry, key: Key): Siblings | undefined {
  const { bytes, view } = raw.source;
  if (varintAt(bytes, raw.valueAt) === 0) return undefined;
  const start = valueStart(raw);
  const at = afterVarint(bytes, afterVarint(bytes, raw.valueAt));
  const number = (index: number): number => view.getFloat64(at + 8 * index, true);
  const count = (start - at) / 8 - NUMBERS;
  const entry = plainEntry(key, readLatin1(bytes, start, raw.valueEnd), number(2), number(0), number(1), number(3));
  if (count === 0) return [entry];
  const replaces = [];
  for (let index = 0; index < count; index++) replaces.push(number(NUMBERS + index));
  return [Object.assign(entry, { replaces })];
}
