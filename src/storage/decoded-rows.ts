import { MIB } from '../base/limits.js';
import type { Key } from '../codec/entry.js';
import type { Cells } from './cells.js';
import type { Column } from './column.js';
import type { Slots } from './slots.js';
import { SteadyMap } from './steady-map.js';

/** A row weighs its encoded bytes, and this much for what any decoded row costs. */
const ROW_WEIGHT = 100;
const MAX_WEIGHT = 32 * MIB;
/** Past this a row is kept only when it is read again: to keep it costs the collector more than to decode it. */
const EAGER_WEIGHT = 4 * MIB;
/** Rows that were read once, past that. They leave first, so that one scan cannot flush the others. */
const MAX_PROBATION = 256;
const MAX_PROBATION_WEIGHT = MAX_WEIGHT / 8;

/** What was made of the rows that were read, up to a bound. */
export class DecodedRows {
  /** Those that were read again, so that one look-up finds them. */
  readonly byKey = new SteadyMap<Key, NonNullable<unknown> | null>();
  readonly #slots: Slots;
  readonly #decoded: Cells<unknown>;
  /** Of a row that is here, its weight. Of one that left its probation, minus the weight of all that had left by then. */
  readonly #weights: Column;
  /** 1 for a row that is in `byKey`. */
  readonly #isKeyed: Column;
  #weight = 0;
  #departed = 0;
  /** Slot, weight, slot, weight… If a slot has passed to another row since, that one leaves early. */
  #probation: number[] = [];
  #probationWeight = 0;
  /** Goes round the slots, and evicts what it meets. */
  #hand = 0;

  constructor(slots: Slots) {
    this.#slots = slots;
    this.#decoded = slots.cells();
    this.#weights = slots.column();
    this.#isKeyed = slots.column();
  }

  /** Decoded, a row takes two to three times its weight. */
  get memoryBytes(): number {
    return 2.5 * this.#weight;
  }

  at(slot: number): unknown {
    return this.#decoded.get(slot);
  }

  hasRoomFor(slot: number, bytes: number): boolean {
    return this.#weight + bytes + ROW_WEIGHT <= MAX_WEIGHT || this.#weights.get(slot) > 0;
  }

  keep(slot: number, bytes: number, decoded: unknown): void {
    const before = this.#weights.get(slot);
    const weight = bytes + ROW_WEIGHT;
    this.#weight += weight - Math.max(0, before);
    const hasReturned = before < 0 && (this.#weight <= MAX_WEIGHT || this.#departed + before < MAX_WEIGHT / 2);
    if (this.#weight > EAGER_WEIGHT) {
      // It is not among those that may go.
      this.#weights.set(slot, 0);
      if (before <= 0 && !hasReturned) this.#admitOnProbation(slot, weight);
      while (this.#weight - this.#probationWeight > MAX_WEIGHT && this.#weight > weight) {
        this.#hand = (this.#hand + 1) % this.#slots.end;
        if (this.#weights.get(this.#hand) > 0) this.forget(this.#hand, undefined);
      }
    }
    this.#decoded.set(slot, decoded);
    this.#weights.set(slot, weight);
    if (hasReturned) this.promote(slot);
  }

  /** Enters a row that is here in `byKey`, under a key of its own: a caller's may be a slice of a whole request. */
  promote(slot: number): void {
    this.byKey.set(this.#slots.keyAt(slot), this.#decoded.get(slot) ?? null);
    this.#isKeyed.set(slot, 1);
  }

  /** The row changed. */
  outdate(slot: number, key: Key | undefined): void {
    const weight = this.#weights.get(slot);
    if (weight <= 0) return;
    this.#decoded.set(slot, undefined);
    this.#unkey(slot, key);
  }

  /** The row is gone, or no longer kept. */
  forget(slot: number, key: Key | undefined): void {
    const weight = this.#weights.get(slot);
    if (weight === 0) return;
    this.#weights.set(slot, 0);
    if (weight < 0) return;
    this.#weight -= weight;
    this.#decoded.set(slot, undefined);
    this.#unkey(slot, key);
  }

  /** With the slots. */
  clear(): void {
    this.byKey.clear();
    this.#probation = [];
    this.#weight = this.#probationWeight = 0;
  }

  #unkey(slot: number, key: Key | undefined): void {
    if (!this.#isKeyed.get(slot)) return;
    this.#isKeyed.set(slot, 0);
    this.byKey.delete(key ?? this.#slots.keyAt(slot));
  }

  #admitOnProbation(slot: number, weight: number): void {
    if (this.#probation.length === 2 * MAX_PROBATION || this.#probationWeight + weight > MAX_PROBATION_WEIGHT) {
      // The older half, or all of them if they are heavy.
      const leaving = this.#probation.splice(
        0,
        this.#probationWeight + weight > MAX_PROBATION_WEIGHT ? Infinity : MAX_PROBATION,
      );
      for (let at = 0; at < leaving.length; at += 2) {
        this.#probationWeight -= leaving[at + 1];
        if (this.#weights.get(leaving[at]) <= 0) continue;
        this.forget(leaving[at], undefined);
        this.#departed += leaving[at + 1];
        this.#weights.set(leaving[at], -this.#departed);
      }
    }
    this.#probation.push(slot, weight);
    this.#probationWeight += weight;
  }
}
