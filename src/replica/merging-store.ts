import type { Entry, Key } from '../codec/entry.js';
import { plainEntry } from './last-write-store.js';
import { type Cause, Store } from './store.js';

/** The entries of one key that none of the others replaces. Never changed in place. */
export type Siblings = readonly Entry[];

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
  return [...stamps].flat();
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
  /** A final tombstone has no content: it is its origin here, beside its key, stamp and deadline. */
  readonly #finalOrigins = this.slots.column();

  put(entry: Entry, local = false): boolean {
    // A final tombstone outlasts a floor: the writes that it must beat may be stamped above it.
    if (entry.rankStamp < this.marks.floor && !entry.final) return false;
    const slot = this.slots.find(entry.key);
    const held = slot < 0 ? [] : this.entriesAt(slot);
    if (held.some((other) => (other.stamp === entry.stamp && other.origin === entry.origin) || beats(other, entry)))
      return false;
    this.#hold(slot, entry.key, [...held.filter((other) => !beats(entry, other)), entry], 'set', local, entry);
    return true;
  }

  /** The entries that a write of this node builds on. What is due is swept first, so that the write cannot revive it. */
  current(key: Key): Siblings {
    const slot = this.rows.get(key);
    if (slot !== undefined && this.isDue(slot)) this.expire(slot, this.host.runtime.now());
    return this.entriesOf(key);
  }

  /** What a reader made of the row in `slot`, until the row changes. */
  memoAt(slot: number): unknown {
    return this.slots.decoded.get(slot);
  }

  memoize(slot: number, memo: unknown): void {
    this.slots.decoded.set(slot, memo);
  }

  rivals(entry: Entry): readonly Entry[] {
    return this.entriesOf(entry.key).filter((held) => beats(held, entry));
  }

  override lasts(entry: Entry, now: number): boolean {
    const slot = this.rows.get(entry.key);
    return this.#expiresWhole ? slot !== undefined && !this.isDue(slot, now) : super.lasts(entry, now);
  }

  capture(): Iterable<Entry> {
    const rows = this.slots.contents.copy();
    const deadlines = this.deadlines.copy();
    const { end } = this.slots;
    const now = this.host.runtime.now();
    const isRow = this.isRow;
    return (function* () {
      for (let slot = 0; slot < end; slot++) {
        const siblings = rows.get(slot);
        if (isRow(siblings) && (deadlines.get(slot) || Infinity) > now) yield* siblings;
      }
    })();
  }

  protected entriesAt(slot: number): Siblings {
    const siblings = this.slots.contents.get(slot);
    if (siblings) return siblings;
    const key = this.slots.keys.get(slot) as Key;
    return [
      {
        ...plainEntry(key, undefined, this.deadlines.get(slot), this.stamps.get(slot), this.#finalOrigins.get(slot)),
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
    else if (kept.length < held.length) this.#hold(slot, kept[0].key, kept, cause, local);
  }

  protected replace(slot: number, entries: Siblings): void {
    this.#hold(slot, entries[0].key, entries, 'touch', true);
  }

  protected bytesOf(siblings: Siblings): number {
    return siblings.reduce((bytes, { value }) => bytes + (value?.length ?? 0), 0);
  }

  protected isRow(siblings: Siblings | undefined): siblings is Siblings {
    return siblings?.some(({ value }) => value !== undefined) ?? false;
  }

  /** A counter's entries each end with their own window. */
  get #expiresWhole(): boolean {
    return this.head.type !== 'counters';
  }

  #hold(found: number, key: Key, siblings: Siblings, cause: Cause, local: boolean, added?: Entry): void {
    const deadline = this.deadlineOf(siblings);
    const soonest = siblings.reduce((least, entry) => Math.min(least, entry.deadline || Infinity), Infinity);
    const firstDue = this.#expiresWhole || soonest === Infinity ? deadline : soonest;
    const [{ final, origin }] = siblings;
    const stamp = siblings.reduce((highest, entry) => Math.max(highest, entry.stamp), 0);
    const slot = this.place(found, key, final ? undefined : siblings, cause, local);
    this.#finalOrigins.set(slot, final ? origin : 0);
    if (added) this.host.journal?.entry(this.head, added);
    this.schedule(slot, stamp, deadline, firstDue, this.isOutsideCap(siblings));
  }
}
