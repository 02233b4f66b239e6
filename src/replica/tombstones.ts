import type { Runtime } from '../base/runtime.js';
import type { Column } from '../storage/column.js';
import type { SlotHeap } from '../storage/slot-heap.js';
import type { Slots } from '../storage/slots.js';

/** How far the writes of all members are known to have arrived. What only guards against older writes may leave. */
export interface Horizon {
  /** No member can still bring a write that ranks at or below this stamp. */
  readonly stamp: number;
  /** Has it moved up to the present, if every member is in touch. Returns whether that is worth waiting a sweep for. */
  advance(): boolean;
}

/** For a replica that has no peers. */
export const NO_HORIZON: Horizon = { stamp: Infinity, advance: () => false };

/**
 * When each tombstone of a table may leave. They age by the monotonic clock, so a jump of the wall clock drops none.
 *
 * A tombstone is young for `tombstoneMs`. If the row had a deadline it then lingers until that, since lacking a row
 * with a deadline does not always prove that it was deleted. A final one lasts as long, and is outside the cap.
 * After that each is held, within the cap, until the horizon passes it. That of a row which expired is only held.
 */
export class Tombstones {
  /** When the cap last took a tombstone that was young or held, by the monotonic clock. */
  overflowedAt = -Infinity;
  readonly #runtime: Runtime;
  readonly #lifeMs: number;
  readonly #young: SlotHeap;
  readonly #lingering: SlotHeap;
  readonly #final: SlotHeap;
  /** By stamp. */
  readonly #held: SlotHeap;
  readonly #lingersUntil: Column;

  constructor(slots: Slots, runtime: Runtime, lifeMs: number) {
    this.#runtime = runtime;
    this.#lifeMs = lifeMs;
    this.#young = slots.heap();
    this.#lingering = slots.heap();
    this.#final = slots.heap();
    this.#held = slots.heap();
    this.#lingersUntil = slots.column();
  }

  add(slot: number, deadline: number, final: boolean): void {
    const now = this.#runtime.monotonic();
    const until = deadline === 0 ? 0 : now + Math.max(0, deadline - this.#runtime.now());
    this.#lingersUntil.set(slot, final ? 0 : until);
    if (final) this.#final.set(slot, Math.max(until, now + this.#lifeMs));
    else this.#young.set(slot, now + this.#lifeMs);
  }

  hold(slot: number, stamp: number): void {
    this.#held.set(slot, stamp);
  }

  remove(slot: number): void {
    this.#held.remove(slot);
    this.#young.remove(slot);
    this.#lingering.remove(slot);
    this.#final.remove(slot);
  }

  /** The slot that must go to keep within `cap`, or -1. */
  surplus(cap: number): number {
    if (this.#young.size + this.#lingering.size + this.#held.size <= cap) return -1;
    if (this.#held.size === 0 && this.#lingering.size > 0) return this.#lingering.due(Infinity);
    this.overflowedAt = this.#runtime.monotonic();
    return (this.#held.size > 0 ? this.#held : this.#young).due(Infinity);
  }

  /** Calls `forget`, which frees the slot, for those whose time is up. Returns whether `budget` ran out first. */
  age(budget: number, deadlines: Column, stamps: Column, horizon: Horizon, forget: (slot: number) => void): boolean {
    const now = this.#runtime.monotonic();
    const wall = this.#runtime.now();
    const { stamp } = horizon;
    let left = budget;
    for (const heap of [this.#young, this.#lingering, this.#final]) {
      for (let slot = heap.due(now); slot >= 0; slot = heap.due(now)) {
        if (left-- === 0) return true;
        const until = Math.max(this.#lingersUntil.get(slot), now + (deadlines.get(slot) - wall));
        heap.remove(slot);
        if (until > now) (heap === this.#final ? heap : this.#lingering).set(slot, until);
        else if (stamps.get(slot) > stamp) this.hold(slot, stamps.get(slot));
        else forget(slot);
      }
    }
    for (let slot = this.#held.due(stamp); slot >= 0; slot = this.#held.due(stamp)) {
      if (left-- === 0) return true;
      forget(slot);
    }
    if (this.#held.size > 0) horizon.advance();
    return false;
  }
}
