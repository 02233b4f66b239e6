import type { Steps } from '../base/runtime.js';
import { type Entry, type Key, plainEntry } from '../codec/entry.js';
import type { RecordWriter } from '../codec/records.js';
import type { Frozen } from '../storage/slots.js';
import { PagedSiblings, type Siblings } from './paged-siblings.js';
import { type Capture, type Cause, Store } from './store.js';

export type { Siblings };

function beats(entry: Entry, other: Entry): boolean {
  if (entry.final && other.final) {
    return (entry.deadline - other.deadline || entry.stamp - other.stamp || entry.origin - other.origin) > 0;
  }
  if (entry.final || other.final) return entry.final;
  // A note outlasts the later values of its origin: the fold needs it for those of other origins.
  if (other.note !== undefined && entry.value !== undefined) return false;
  const { replaces = [] } = entry;
  for (let index = 0; index < replaces.length; index += 2) {
    if (replaces[index] === other.origin) return other.stamp <= replaces[index + 1] && other.stamp < entry.stamp;
  }
  return false;
}

/** The `replaces` of an entry that takes the place of these, and of all that they replaced. */
export function replacing(entries: Siblings): number[] | undefined {
  if (entries.length === 0) return undefined;
  const stamps = new Map<number, number>();
  const raise = (origin: number, stamp: number): unknown =>
    stamps.set(origin, Math.max(stamp, stamps.get(origin) ?? 0));
  for (const { origin, stamp, replaces = [] } of entries) {
    raise(origin, stamp);
    for (let index = 0; index < replaces.length; index += 2) raise(replaces[index], replaces[index + 1]);
  }
  const pairs: number[] = [];
  stamps.forEach((stamp, origin) => void pairs.push(origin, stamp));
  return pairs;
}

/** A final tombstone stands alone, and only a logout makes one. */
export function isLogout(entries: Siblings): boolean {
  return entries.length > 0 && entries[0].final;
}

/** The latest deadline among them, where 0, for none, is the latest of all. */
export function latestDeadline(entries: Siblings): number {
  let latest = 0;
  for (const { deadline } of entries) {
    if (deadline === 0) return 0;
    latest = Math.max(latest, deadline);
  }
  return latest;
}

/** A table that keeps concurrent entries of a key side by side. What they mean together is for the reader to say. */
export class MergingStore extends Store<Siblings> {
  /** A row ends with its last entry. Otherwise each entry ends by itself. */
  protected readonly expiresWhole: boolean = true;
  /** A reader knows the entries by their objects, so they are never kept as bytes. */
  protected readonly keepsObjects: boolean = false;
  /** A final tombstone has none. Its origin is its slot's label, beside its key, stamp and deadline. */
  readonly #siblings = new PagedSiblings(this.slots);

  put(entry: Entry, local = false): boolean {
    // A final tombstone outlasts a floor: the writes that it must beat may be stamped above it.
    if (entry.rankStamp < this.marks.floor && !entry.final) return false;
    const slot = this.slots.find(entry.key);
    const held = slot < 0 ? [] : this.entriesAt(slot);
    if (
      held.some((other) => (other.stamp === entry.stamp && other.origin === entry.origin) || this.beats(other, entry))
    )
      return false;
    this.#set(slot, entry.key, [...held.filter((other) => !this.beats(entry, other)), entry], 'set', local, entry);
    return true;
  }

  /** The entries that a write of this node builds on. What is due is swept first, so that the write cannot revive it. */
  current(key: Key): Siblings {
    const slot = this.rows.get(key);
    if (slot !== undefined && this.isDue(slot)) this.expire(slot, this.host.runtime.now());
    return this.entriesOf(key);
  }

  contentAt(slot: number): Siblings {
    return this.#siblings.get(slot, true) as Siblings;
  }

  /** What a reader made of the row in `slot`, until the row changes. */
  memoAt(slot: number): unknown {
    return this.#siblings.memos.get(slot);
  }

  memoize(slot: number, memo: unknown): void {
    this.#siblings.get(slot, true);
    this.#siblings.memos.set(slot, memo);
  }

  rivals(entry: Entry): readonly Entry[] {
    return this.entriesOf(entry.key).filter((held) => this.beats(held, entry));
  }

  override lasts(entry: Entry, now: number): boolean {
    const slot = this.rows.get(entry.key);
    return this.expiresWhole ? slot !== undefined && !this.isDue(slot, now) : super.lasts(entry, now);
  }

  /** With the logouts, which count as no row. */
  capture(): Capture {
    const frozen = this.#siblings.freeze();
    const deadlines = this.deadlines.copy();
    const { end } = this.slots;
    const now = this.host.runtime.now();
    const { head } = this;
    const { isRow } = this;
    function* live(): Generator<Siblings> {
      for (let slot = 0; slot < end; slot++) {
        const deadline = deadlines.get(slot);
        const held = (deadline || Infinity) > now ? frozen.read(slot) : undefined;
        if (held === undefined) continue;
        if (typeof held !== 'object') yield [{ ...plainEntry(held, undefined, deadline, 1, 1), final: true }];
        else if (isRow(held)) yield held;
      }
      frozen.end();
    }
    return {
      *[Symbol.iterator]() {
        for (const siblings of live()) yield* siblings;
      },
      *write(out: RecordWriter): Steps<number> {
        let count = 0;
        for (const siblings of live()) {
          if (!isLogout(siblings)) count++;
          for (const entry of siblings) {
            out.entry(head, entry);
            if (out.full) yield;
          }
        }
        return count;
      },
    };
  }

  protected get heapBytes(): number {
    return this.#siblings.memoryBytes + Math.max(0, this.bytes - this.slots.pagedBytes);
  }

  protected beats(entry: Entry, other: Entry): boolean {
    return beats(entry, other);
  }

  protected entriesAt(slot: number): Siblings {
    const siblings = this.#siblings.get(slot, false);
    if (siblings) return siblings;
    const key = this.slots.keyAt(slot);
    return [
      {
        ...plainEntry(
          key,
          undefined,
          this.deadlines.get(slot),
          this.stamps.get(slot),
          this.host.origins.at(this.slots.labelAt(slot)),
        ),
        final: true,
      },
    ];
  }

  /** Of a row, or else of its tombstones. */
  protected deadlineOf(siblings: Siblings): number {
    const values = siblings.filter(({ value }) => value !== undefined);
    return latestDeadline(values.length > 0 ? values : siblings);
  }

  protected isOutsideCap(tombstones: Siblings): boolean {
    return tombstones[0].final;
  }

  protected remove(slot: number, test: (entry: Entry) => boolean, cause: Cause, local: boolean): void {
    const held = this.entriesAt(slot);
    const kept = held.filter((entry) => !test(entry));
    if (kept.length === 0) this.vacate(slot, cause, local);
    else if (kept.length < held.length) this.#set(slot, kept[0].key, kept, cause, local);
  }

  protected replace(slot: number, entries: Siblings): void {
    this.#set(slot, entries[0].key, entries, 'touch', true);
  }

  protected hold(found: number, key: Key, siblings: Siblings | undefined): number {
    const mayPage = !this.keepsObjects && siblings?.[0].rankStamp === siblings?.[0].stamp;
    return this.#siblings.set(found, key, siblings, mayPage);
  }

  protected override leaving(slot: number): void {
    this.#siblings.release(slot);
  }

  /** A final tombstone outlasts a floor, whatever its stamp. */
  protected override mayOutlast(floor: number): number[] {
    const slots = super.mayOutlast(floor);
    for (let slot = 0; this.tombstones > 0 && slot < this.slots.end; slot++)
      if (this.slots.isUsed(slot) && !this.slots.isRow(slot) && this.stamps.get(slot) < floor) slots.push(slot);
    return slots;
  }

  protected override retain(kept: readonly number[]): Frozen {
    this.#siblings.retain(kept);
    return super.retain(kept);
  }

  protected bytesAt(slot: number): number {
    return this.#siblings.bytesAt(slot);
  }

  protected isRow(siblings: Siblings | undefined): siblings is Siblings {
    return siblings?.some(({ value }) => value !== undefined) ?? false;
  }

  #set(found: number, key: Key, siblings: Siblings, cause: Cause, local: boolean, added?: Entry): void {
    const deadline = this.deadlineOf(siblings);
    const soonest = siblings.reduce((least, entry) => Math.min(least, entry.deadline || Infinity), Infinity);
    const firstDue = this.expiresWhole || soonest === Infinity ? deadline : soonest;
    const [{ final, origin }] = siblings;
    const stamp = siblings.reduce((highest, entry) => Math.max(highest, entry.stamp), 0);
    const slot = this.place(found, key, final ? undefined : siblings, cause, local);
    if (final) this.slots.setLabel(slot, this.host.origins.labelOf(origin));
    if (added) this.host.journal?.entry(this.head, added);
    this.schedule(slot, stamp, deadline, firstDue, this.isOutsideCap(siblings));
  }
}
