import type { Entry, Key, Packed } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { type Cause, Store } from './store.js';

/** Whether `entry` wins over `other`. A touch ranks as the write that it extends; between equal ranks the later wins. */
function supersedes(entry: Entry, other: Entry): boolean {
  const order =
    entry.rankStamp - other.rankStamp ||
    entry.rankOrigin - other.rankOrigin ||
    entry.stamp - other.stamp ||
    entry.origin - other.origin;
  return order > 0;
}

export function plainEntry(
  key: Key,
  value: Packed | undefined,
  deadline: number,
  stamp: number,
  origin: number,
  base = 0,
  rankStamp = stamp,
  rankOrigin = origin,
): Entry {
  return {
    key,
    value,
    deadline,
    stamp,
    origin,
    rankStamp,
    rankOrigin,
    base,
    replaces: undefined,
    final: false,
    note: undefined,
  };
}

/** A table that keeps one entry of each key: the one that ranks highest. */
export class LastWriteStore extends Store<Packed> {
  /** A write of this node lost to one that had not seen it. Bound by the same rules as an observer. */
  onConflict: ((key: Key, lost: Packed | undefined, won: Packed | undefined) => void) | undefined;
  readonly #origins = this.slots.column();
  readonly #bases = this.slots.column();
  /** These two are 0 unless the entry is a touch. */
  readonly #rankStamps = this.slots.column();
  readonly #rankOrigins = this.slots.column();
  #decoder: ValueDecoder | undefined;

  get decoder(): ValueDecoder {
    this.#decoder ??= new ValueDecoder();
    return this.#decoder;
  }

  /** The frozen value of a row, which is decoded once if it can be shared. */
  valueAt(slot: number): unknown {
    return this.slots.decoded.get(slot) ?? this.#decode(slot);
  }

  /** The frozen value of a row, leaving no decoded copy behind: for reading many rows once. */
  peekAt(slot: number): unknown {
    return this.slots.decoded.get(slot) ?? this.decoder.frozen(this.contentAt(slot));
  }

  /** A write of this node, which wins because its stamp is past all others. A tombstone keeps the row's deadline. */
  write(key: Key, value: Packed | undefined, deadline: number, stamp: number): Entry {
    const { origin } = this.host;
    const slot = this.slots.find(key);
    const kept = value === undefined && slot >= 0 ? this.deadlines.get(slot) : deadline;
    const entry = plainEntry(key, value, kept, stamp, origin, slot < 0 ? 0 : this.#baseOver(slot));
    this.take(slot, entry, 'set', true);
    return entry;
  }

  /** The entry that gives the row in `slot` another deadline. */
  touchAt(slot: number, deadline: number, stamp: number): Entry {
    return { ...this.#entryAt(slot), deadline, stamp, origin: this.host.origin };
  }

  put(entry: Entry, local = false): boolean {
    if (entry.rankStamp < this.marks.floor) return false;
    const slot = this.slots.find(entry.key);
    const current = slot < 0 ? undefined : this.#entryAt(slot);
    if (current && !supersedes(entry, current)) return false;

    if (entry.value !== undefined && entry.deadline !== 0 && entry.deadline <= this.host.runtime.now()) {
      this.raiseMarks(Math.max(entry.stamp, current?.stamp ?? 0), entry.deadline);
      // A row that was logged took the place of a tombstone too, which must not beat what came after.
      if (current && (current.value !== undefined || this.host.loading)) this.discard(slot, () => true, 'expire');
      return local;
    }
    const touch = current?.rankStamp === entry.rankStamp && current.rankOrigin === entry.rankOrigin;
    if (current && !touch && !local && this.#conflicts(current, entry, slot)) {
      this.counts.conflicts++;
      this.onConflict?.(entry.key, current.value, entry.value);
    }
    // As in `write`, whether or not the node that deleted it knew of the row's deadline.
    const lingers = entry.value === undefined && current !== undefined && current.deadline > entry.deadline;
    const taken = lingers ? { ...entry, deadline: current.deadline } : entry;
    this.take(slot, taken, touch && entry.value !== undefined ? 'touch' : 'set', local);
    return true;
  }

  /** Before a peer's floor is raised: this node's rows that it removes, though its clear saw only those up to `seen`. */
  loseToClear(floor: number, seen: number): void {
    const { origin } = this.host;
    for (const [key, slot] of this.rows) {
      const rank = this.#rankStamps.get(slot) || this.stamps.get(slot);
      const own = (this.#rankOrigins.get(slot) || this.#origins.get(slot)) === origin;
      if (!own || rank <= seen || rank >= floor || this.isDue(slot)) continue;
      this.counts.conflicts++;
      this.onConflict?.(key, this.contentAt(slot), undefined);
    }
  }

  rivals(entry: Entry): readonly Entry[] {
    return this.entriesOf(entry.key).filter((held) => supersedes(held, entry));
  }

  capture(): Iterable<Entry> {
    const keys = this.slots.keys.copy();
    const values = this.slots.contents.copy();
    const deadlines = this.deadlines.copy();
    const { end } = this.slots;
    const now = this.host.runtime.now();
    return (function* () {
      for (let slot = 0; slot < end; slot++) {
        const deadline = deadlines.get(slot);
        if (values.get(slot) === undefined || (deadline !== 0 && deadline <= now)) continue;
        yield plainEntry(keys.get(slot) as Key, values.get(slot), deadline, 1, 1);
      }
    })();
  }

  protected override get maxTombstones(): number {
    return this.host.solitary ? 0 : super.maxTombstones;
  }

  override get overflowing(): boolean {
    return !this.host.solitary && super.overflowing;
  }

  protected take(found: number, entry: Entry, cause: Cause, local: boolean): number {
    return this.#take(found, entry, cause, local);
  }

  protected replace(slot: number, [entry]: readonly Entry[]): void {
    this.#take(slot, entry, 'touch', true);
  }

  #take(found: number, entry: Entry, cause: Cause, local: boolean): number {
    const slot = this.place(found, entry.key, entry.value, cause, local);
    const touch = entry.rankStamp !== entry.stamp;
    this.#origins.set(slot, entry.origin);
    this.#bases.set(slot, entry.base);
    this.#rankStamps.set(slot, touch ? entry.rankStamp : 0);
    this.#rankOrigins.set(slot, touch ? entry.rankOrigin : 0);
    this.host.journal?.entry(this.head, entry);
    this.schedule(slot, entry.stamp, entry.deadline, entry.deadline, false);
    return slot;
  }

  protected entriesAt(slot: number): readonly Entry[] {
    return [this.#entryAt(slot)];
  }

  protected remove(slot: number, test: (entry: Entry) => boolean, cause: Cause, local: boolean): void {
    if (test(this.#entryAt(slot))) this.vacate(slot, cause, local);
  }

  protected bytesOf(value: Packed): number {
    return value.length;
  }

  protected isRow(value: Packed | undefined): value is Packed {
    return value !== undefined;
  }

  #decode(slot: number): unknown {
    const { decoder } = this;
    const value = decoder.frozen(this.contentAt(slot));
    if (decoder.shareable) this.slots.decoded.set(slot, value);
    return value;
  }

  #entryAt(slot: number): Entry {
    const stamp = this.stamps.get(slot);
    const origin = this.#origins.get(slot);
    return plainEntry(
      this.slots.keys.get(slot) as Key,
      this.slots.contents.get(slot),
      this.deadlines.get(slot),
      stamp,
      origin,
      this.#bases.get(slot),
      this.#rankStamps.get(slot) || stamp,
      this.#rankOrigins.get(slot) || origin,
    );
  }

  #baseOver(slot: number): number {
    const own = (this.#rankOrigins.get(slot) || this.#origins.get(slot)) === this.host.origin;
    return own ? this.#bases.get(slot) : this.#rankStamps.get(slot) || this.stamps.get(slot);
  }

  #conflicts(current: Entry, winner: Entry, slot: number): boolean {
    if (current.rankOrigin !== this.host.origin || winner.rankOrigin === this.host.origin) return false;
    if (winner.base >= current.rankStamp) return false;
    // A winner with no base may have seen this delete, and its tombstone age out.
    return current.value === undefined ? winner.value !== undefined && winner.base !== 0 : !this.isDue(slot);
  }
}
