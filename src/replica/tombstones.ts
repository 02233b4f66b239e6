import type { Runtime } from '../base/runtime.js';
import type { Column } from '../storage/column.js';
import type { SlotHeap } from '../storage/slot-heap.js';
import type { Slots } from '../storage/slots.js';

/**
 * When each tombstone of a table may leave. They age by the monotonic clock, so a jump of the wall clock drops none.
 *
 * A tombstone is young for `tombstoneMs`. If the row had a deadline it then lingers until that, since lacking a row
 * with a deadline does not always prove that it was deleted. A final one lasts as long, and is outside the cap.
 */
export class Tombstones {
  /** When the cap last took a young tombstone, by the monotonic clock. */
  overflowedAt = -Infinity;
  readonly #runtime: Runtime;
  readonly #lifeMs: number;
  readonly #young: SlotHeap;
  readonly #lingering: SlotHeap;
  readonly #final: SlotHeap;
  readonly #lingersUntil: Column;

  constructor(slots: Slots, runtime: Runtime, lifeMs: number) {
    this.#runtime = runtime;
    this.#lifeMs = lifeMs;
    this.#young = slots.heap();
    this.#lingering = slots.heap();
    this.#final = slots.heap();
    this.#lingersUntil = slots.column();
  }

  add(slot: number, deadline: number, final: boolean): void {
    const now = this.#runtime.monotonic();
    const until = deadline === 0 ? 0 : now + Math.max(0, deadline - this.#runtime.now());
    this.#lingersUntil.set(slot, final ? 0 : until);
    if (final) this.#final.set(slot, Math.max(until, now + this.#lifeMs));
    else this.#young.set(slot, now + this.#lifeMs);
  }

  remove(slot: number): void {
    this.#young.remove(slot);
    this.#lingering.remove(slot);
    this.#final.remove(slot);
  }

  /** The slot that must go to keep within `cap`, or -1. */
  surplus(cap: number): number {
    if (this.#young.size + this.#lingering.size <= cap) return -1;
    if (this.#lingering.size > 0) return this.#lingering.due(Infinity);
    this.overflowedAt = this.#runtime.monotonic();
    return this.#young.due(Infinity);
  }

  /** Calls `forget`, which frees the slot, for those whose time is up. Returns whether `budget` ran out first. */
  age(budget: number, deadlines: Column, forget: (slot: number) => void): boolean {
    const now = this.#runtime.monotonic();
    const wall = this.#runtime.now();
    let left = budget;
    for (const heap of [this.#young, this.#lingering, this.#final]) {
      for (let slot = heap.due(now); slot >= 0; slot = heap.due(now)) {
        if (left-- === 0) return true;
        const until = Math.max(this.#lingersUntil.get(slot), now + (deadlines.get(slot) - wall));
        heap.remove(slot);
        if (until <= now) forget(slot);
        else (heap === this.#final ? heap : this.#lingering).set(slot, until);
      }
    }
    return false;
  }
}
