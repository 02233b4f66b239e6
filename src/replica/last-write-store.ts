import type { Steps } from '../base/runtime.js';
import { varintAt } from '../codec/bytes.js';
import { type Entry, type Key, type Packed, plainEntry } from '../codec/entry.js';
import { readKey } from '../codec/key.js';
import { isEphemeral, timeOf } from '../codec/lifetime.js';
import { RawEntry } from '../codec/raw-entry.js';
import type { RecordWriter } from '../codec/records.js';
import { fromTemplate } from '../codec/template.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import type { Cells } from '../storage/cells.js';
import { DecodedRows } from '../storage/decoded-rows.js';
import type { Frozen } from '../storage/slots.js';
import { type Capture, type Cause, Store } from './store.js';
import type { VersionVector } from './version-vector.js';

/** Whether `entry` wins over `other`. A touch ranks as the write that it extends; between equal ranks the later wins. */
function supersedes(entry: Entry, other: Entry): boolean {
  const order =
    entry.rankStamp - other.rankStamp ||
    entry.rankOrigin - other.rankOrigin ||
    entry.stamp - other.stamp ||
    entry.origin - other.origin;
  return order > 0;
}

/** A decoded row that a read cannot simply be given: it has a deadline, or parts that cannot be frozen. */
class Guarded {
  readonly deadline: number;
  readonly shared: unknown;
  /** Made on the second read of a row that is not `shared`. */
  template: unknown = undefined;

  constructor(deadline: number, shared: unknown) {
    this.deadline = deadline;
    this.shared = shared;
  }
}

/** Filled again for each row. */
const RAW = new RawEntry();

/** A table that keeps one entry of each key: the one that ranks highest. */
export class LastWriteStore extends Store<Packed> {
  /** A write of this node lost to one that had not seen it. Bound by the same rules as an observer. */
  onConflict: ((key: Key, lost: Packed | undefined, won: Packed | undefined) => void) | undefined;

  readonly #bases = this.slots.column();
  /** These two are 0 unless the entry is a touch. */
  readonly #rankStamps = this.slots.column();
  readonly #rankOrigins = this.slots.column();
  readonly #decoded = new DecodedRows(this.slots);
  #decoder: ValueDecoder | undefined;

  get decoder(): ValueDecoder {
    this.#decoder ??= new ValueDecoder();
    return this.#decoder;
  }

  contentAt(slot: number): Packed {
    return this.slots.valueAt(slot) as Packed;
  }

  /** The frozen value of a row that lasts for more than `marginMs`, if there is one. */
  get(key: Key, marginMs = 0): unknown {
    const kept = this.#decoded.byKey.get(key);
    if (kept !== undefined && !(kept instanceof Guarded)) return kept;
    if (kept !== undefined) {
      if (kept.deadline !== 0 && kept.deadline <= this.host.runtime.now() + marginMs) return undefined;
      if (kept.shared !== undefined) return kept.shared;
      if (kept.template !== undefined) return fromTemplate(kept.template);
    }
    const slot = this.slotOf(key);
    if (slot < 0 || (marginMs > 0 && this.isDue(slot, this.host.runtime.now() + marginMs))) return undefined;
    const value = this.#keptAt(slot);
    if (value === undefined) return this.#decode(slot, true);
    this.#decoded.promote(slot);
    return value;
  }

  /** The frozen value of a row, for one of many. It is kept decoded only if no other row has to go for that. */
  valueAt(slot: number): unknown {
    const kept = this.#keptAt(slot);
    return kept !== undefined ? kept : this.#decode(slot, false);
  }

  /** The same, leaving no decoded copy behind. */
  peekAt(slot: number): unknown {
    const kept = this.#keptAt(slot);
    return kept !== undefined ? kept : this.decoder.frozen(this.contentAt(slot));
  }

  /** A write of this node, which wins because its stamp is past all others. A tombstone keeps the row's deadline. */
  write(key: Key, value: Packed | undefined, deadline: number, stamp: number, tags?: Entry['tags']): Entry {
    const { origin } = this.host;
    const slot = this.slots.find(key);
    const kept = value === undefined && slot >= 0 ? timeOf(this.deadlines.get(slot)) : deadline;
    const plain = plainEntry(key, value, kept, stamp, origin, slot < 0 ? 0 : this.#baseOver(slot));
    const entry = tags ? { ...plain, tags } : plain;
    this.take(slot, entry, 'set', true);
    return entry;
  }

  /** The stamp of the write that the entry in `slot` ranks as. */
  rankAt(slot: number): number {
    return this.#rankStamps.get(slot) || this.stamps.get(slot);
  }

  /** The entry that gives the row in `slot` another deadline. */
  touchAt(slot: number, deadline: number, stamp: number): Entry {
    return { ...this.#entryAt(slot), deadline, stamp, origin: this.host.origin };
  }

  /** The slots of the rows that have that very deadline. */
  slotsUntil(deadline: number): number[] {
    return this.deadlines
      .atLeast(deadline)
      .filter((slot) => this.slots.isRow(slot) && this.deadlineAt(slot) === deadline);
  }

  /** Ends an ephemeral row, on this node alone. */
  endAt(slot: number): void {
    this.#take(slot, this.#entryOf(slot, this.slots.keyAt(slot), undefined), 'expire', false);
  }

  put(entry: Entry, local = false): boolean {
    if (entry.rankStamp < this.marks.floor) return false;
    const slot = this.slots.find(entry.key);
    // Its value is read only for a conflict.
    const current = slot < 0 ? undefined : this.#entryOf(slot, entry.key, this.slots.isRow(slot) ? '' : undefined);
    const stands = current && !supersedes(entry, current);
    if (stands && !this.#wasSweptEarly(entry, current) && !this.#wasGoneByThen(current)) return false;

    if (entry.value !== undefined && entry.deadline !== 0 && entry.deadline <= this.host.runtime.now()) {
      this.raiseMarks(Math.max(entry.stamp, current?.stamp ?? 0), entry.deadline);
      if (this.host.loading) this.host.passedOver(this, entry.deadline);
      const buries = entry.rankStamp > this.host.horizon.stamp;
      // A row that was logged took the place of a tombstone too, which must not beat what came after.
      if (current && (current.value !== undefined || buries || this.host.loading))
        this.discard(slot, () => true, 'expire');
      if (buries) this.#bury(entry);
      return local;
    }
    const touch = current?.rankStamp === entry.rankStamp && current.rankOrigin === entry.rankOrigin;
    const isEnded = isEphemeral(entry.deadline) && entry.value === undefined;
    if (current && !touch && !local && !isEnded && this.#conflicts(current, entry, slot)) {
      this.counts.conflicts++;
      this.onConflict?.(entry.key, this.slots.valueAt(slot), entry.value);
    }
    if (isEphemeral(entry.deadline)) {
      this.#putEphemeral(slot, entry, touch, local);
      return true;
    }
    // As in `write`, whether or not the node that deleted it knew of the row's deadline.
    const lingers = entry.value === undefined && current !== undefined && timeOf(current.deadline) > entry.deadline;
    const taken = lingers ? { ...entry, deadline: current.deadline } : entry;
    this.take(slot, taken, touch && entry.value !== undefined ? 'touch' : 'set', local);
    return true;
  }

  /**
   * Takes a row straight from its bytes, where nobody need hear of it and it has no rival but an older live row.
   * Returns false, having done nothing, for any other. A `local` write is given its `base`.
   */
  putRaw(raw: RawEntry, local: boolean, overwrites: boolean): boolean {
    const { host, slots } = this;
    const { stamp, deadline } = raw;
    if (this.isObserved || this.released || stamp < this.marks.floor) return false;
    if (deadline !== 0 && (deadline <= host.runtime.now() || isEphemeral(deadline))) return false;
    let slot = slots.findRaw(raw);
    if (slot < 0) {
      slot = slots.addRaw(raw);
      slots.order.add(slot);
    } else {
      if (!overwrites || !slots.isRow(slot) || this.isDue(slot) || stamp <= this.stamps.get(slot)) return false;
      if (local) raw.base = this.#baseOver(slot);
      else if (this.#rankOriginAt(slot) === host.origin) return false;
      this.bytes -= slots.valueSizeAt(slot);
      this.#decoded.outdate(slot, undefined);
      slots.setRaw(slot, raw);
    }
    slots.setLabel(slot, host.origins.labelOf(raw.origin));
    this.#bases.set(slot, raw.base);
    this.#rankStamps.set(slot, 0);
    this.#rankOrigins.set(slot, 0);
    this.bytes += varintAt(raw.source.bytes, raw.valueAt);
    this.exists = true;
    host.journal?.raw(this.head, raw);
    this.schedule(slot, stamp, deadline, deadline, false);
    return true;
  }

  /** Whether the table has that row, with those very bytes. */
  holdsRaw(raw: RawEntry): boolean {
    const slot = this.slots.findRaw(raw);
    return slot >= 0 && this.slots.hasValue(slot, raw);
  }

  override loseToClear(floor: number, seen: number): void {
    const { origin } = this.host;
    for (let slot = 0; slot < this.slots.end; slot++) {
      if (!this.slots.isRow(slot) || this.#rankOriginAt(slot) !== origin) continue;
      const rank = this.rankAt(slot);
      if (rank <= seen || rank >= floor || this.isDue(slot)) continue;
      this.counts.conflicts++;
      this.onConflict?.(this.slots.keyAt(slot), this.contentAt(slot), undefined);
    }
  }

  rivals(entry: Entry): readonly Entry[] {
    return this.entriesOf(entry.key).filter((held) => supersedes(held, entry));
  }

  /** `tags` gives those of each slot that has any. */
  capture(tags?: Cells<readonly number[]>): Capture {
    const frozen = this.slots.freeze();
    const deadlines = this.deadlines.copy();
    const { head } = this;
    const { end } = this.slots;
    const now = this.host.runtime.now();
    const raw = Object.assign(new RawEntry(), { stamp: 1, origin: 1, base: 0 });
    const isLive = (slot: number): boolean => {
      raw.deadline = deadlines.get(slot);
      return (raw.deadline === 0 || raw.deadline > now) && frozen.read(slot, raw);
    };
    const entryAt = (slot: number): Entry => ({
      ...plainEntry(readKey(raw.source.bytes, raw.keyAt), raw.packed(), raw.deadline, 1, 1),
      tags: tags?.get(slot),
    });
    return {
      *[Symbol.iterator]() {
        for (let slot = 0; slot < end; slot++) if (isLive(slot)) yield entryAt(slot);
        frozen.end();
      },
      *write(out: RecordWriter): Steps<number> {
        let count = 0;
        for (let slot = 0; slot < end; slot++) {
          if (!isLive(slot) || isEphemeral(raw.deadline)) continue;
          count++;
          if (tags?.get(slot)) out.entry(head, entryAt(slot));
          else out.raw(head, raw);
          if (out.full) yield;
        }
        frozen.end();
        return count;
      },
    };
  }

  protected get heapBytes(): number {
    return this.#decoded.memoryBytes;
  }

  protected override get maxTombstones(): number {
    return this.host.solitary ? 0 : super.maxTombstones;
  }

  override get overflowing(): boolean {
    return !this.host.solitary && super.overflowing;
  }

  protected override leavesTombstone(slot: number): boolean {
    return this.rankAt(slot) > this.host.horizon.stamp;
  }

  protected override expire(slot: number, now: number): void {
    const entry = this.leavesTombstone(slot) && this.#entryOf(slot, this.slots.keyAt(slot), undefined);
    super.expire(slot, now);
    if (entry) this.#bury(entry);
  }

  #putEphemeral(slot: number, entry: Entry, isTouch: boolean, local: boolean): void {
    const { owners } = this.host;
    let value = owners?.isOnline(entry.deadline) ? entry.value : undefined;
    // Another node changed this run's row, and then ended it. Only the value held here is left to renew.
    if (!value && entry.deadline === owners?.own && slot >= 0 && this.deadlineAt(slot) === entry.deadline) {
      value = this.slots.valueAt(slot);
      owners.ended(entry);
    }
    const isSame = isTouch && value === this.slots.valueAt(slot);
    this.take(slot, { ...entry, value }, value === undefined ? 'expire' : isSame ? 'touch' : 'set', local);
  }

  /** A row that expired leaves a tombstone under its own name, which beats what the row beat. */
  #bury(entry: Entry): void {
    this.#take(-1, { ...entry, value: undefined, tags: undefined }, 'expire', false);
  }

  /** Whether `held` is the tombstone of this very row, left by a clock that ran ahead. */
  #wasSweptEarly(row: Entry, held: Entry): boolean {
    const isItsOwn = held.value === undefined && held.stamp === row.stamp && held.origin === row.origin;
    return isItsOwn && row.value !== undefined && !this.type.evicts && row.deadline > this.host.runtime.now();
  }

  /** Whether `held` may be a tombstone that only this load made, and the run that logged the next entry did not. */
  #wasGoneByThen({ value, deadline }: Entry): boolean {
    const { loading, runtime } = this.host;
    return loading && value === undefined && timeOf(deadline) > 0 && deadline <= runtime.now();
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
    this.slots.setLabel(slot, this.host.origins.labelOf(entry.origin));
    this.#bases.set(slot, entry.base);
    this.#rankStamps.set(slot, touch ? entry.rankStamp : 0);
    this.#rankOrigins.set(slot, touch ? entry.rankOrigin : 0);
    this.host.journal?.entry(this.head, entry);
    this.schedule(slot, entry.stamp, entry.deadline, timeOf(entry.deadline), false, cause === 'expire');
    if (!isEphemeral(entry.deadline)) return slot;
    if (entry.value === undefined) this.host.owners?.ended(entry);
    else this.host.owners?.held(this, entry.deadline);
    return slot;
  }

  protected entriesAt(slot: number): readonly Entry[] {
    return [this.#entryAt(slot)];
  }

  protected remove(slot: number, test: (entry: Entry) => boolean, cause: Cause, local: boolean): void {
    if (test(this.#entryAt(slot))) this.vacate(slot, cause, local);
  }

  protected override cut(slot: number, floor: number, local: boolean): void {
    if (this.rankAt(slot) < floor) this.vacate(slot, 'delete', local);
  }

  protected override writeRaw(slot: number, known: VersionVector, out: RecordWriter): boolean {
    RAW.stamp = this.stamps.get(slot);
    RAW.origin = this.#originAt(slot);
    if (RAW.stamp <= known.get(RAW.origin)) return true;
    RAW.deadline = this.deadlines.get(slot);
    if (!this.slots.isRow(slot) || this.#rankStamps.get(slot) !== 0 || isEphemeral(RAW.deadline)) return false;
    this.slots.readRaw(slot, RAW);
    RAW.base = this.#bases.get(slot);
    out.raw(this.head, RAW);
    RAW.release();
    return true;
  }

  protected hold(found: number, key: Key, value: Packed | undefined): number {
    if (found < 0) return this.slots.add(key, value);
    this.#decoded.outdate(found, key);
    this.slots.setValue(found, value);
    return found;
  }

  protected override leaving(slot: number, key: Key | undefined): void {
    this.#decoded.forget(slot, key);
  }

  protected override retain(kept: readonly number[]): Frozen {
    for (const slot of kept) this.#decoded.forget(slot, undefined);
    this.#decoded.clear();
    return super.retain(kept);
  }

  protected bytesAt(slot: number): number {
    return this.slots.valueSizeAt(slot);
  }

  protected isRow(value: Packed | undefined): value is Packed {
    return value !== undefined;
  }

  #keptAt(slot: number): unknown {
    const kept = this.#decoded.at(slot);
    if (!(kept instanceof Guarded)) return kept;
    if (kept.shared !== undefined) return kept.shared;
    kept.template ??= this.decoder.template(this.contentAt(slot));
    return fromTemplate(kept.template);
  }

  #decode(slot: number, mayEvict: boolean): unknown {
    const { decoder } = this;
    const packed = this.contentAt(slot);
    const value = decoder.frozen(packed);
    if (!mayEvict && !this.#decoded.hasRoomFor(slot, packed.length)) return value;
    const deadline = timeOf(this.deadlines.get(slot));
    const shared = decoder.shareable ? value : undefined;
    const kept = deadline === 0 && decoder.shareable ? value : new Guarded(deadline, shared);

    this.#decoded.keep(slot, packed.length, kept);
    return value;
  }

  #originAt(slot: number): number {
    return this.host.origins.at(this.slots.labelAt(slot));
  }

  #rankOriginAt(slot: number): number {
    return this.#rankOrigins.get(slot) || this.#originAt(slot);
  }

  #entryAt(slot: number): Entry {
    return this.#entryOf(slot, this.slots.keyAt(slot), this.slots.valueAt(slot));
  }

  #entryOf(slot: number, key: Key, value: Packed | undefined): Entry {
    const stamp = this.stamps.get(slot);
    const origin = this.#originAt(slot);
    return plainEntry(
      key,
      value,
      this.deadlines.get(slot),
      stamp,
      origin,
      this.#bases.get(slot),
      this.#rankStamps.get(slot) || stamp,
      this.#rankOrigins.get(slot) || origin,
    );
  }

  #baseOver(slot: number): number {
    const own = this.#rankOriginAt(slot) === this.host.origin;
    return own ? this.#bases.get(slot) : this.rankAt(slot);
  }

  #conflicts(current: Entry, winner: Entry, slot: number): boolean {
    if (current.rankOrigin !== this.host.origin || winner.rankOrigin === this.host.origin) return false;
    if (winner.base >= current.rankStamp) return false;
    // A winner with no base may have seen this delete, and its tombstone age out.
    return current.value === undefined ? winner.value !== undefined && winner.base !== 0 : !this.isDue(slot);
  }
}
