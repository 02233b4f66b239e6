import type { Runtime, Steps } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import { type Entry, type Key, type Marks, NO_MARKS, type TableHead, type TableType } from '../codec/entry.js';
import { onDisk } from '../codec/lifetime.js';
import type { RecordWriter } from '../codec/records.js';
import type { Column } from '../storage/column.js';
import type { Slabs } from '../storage/slabs.js';
import type { SlotHeap } from '../storage/slot-heap.js';
import { type Frozen, Rows, Slots } from '../storage/slots.js';
import { type ClearObserver, tellCleared } from './cleared.js';
import type { Journal } from './journal.js';
import { type Horizon, Tombstones } from './tombstones.js';
import type { Origins, VersionVector } from './version-vector.js';

/** What a wrong time's stamps, origins and dates become. */
export interface Corrections {
  stamp(stamp: number): number;
  origin(origin: number): number;
  date(epochMs: number): number;
}

/** What a replica has to know of a type of table. Each folder of `tables` has one. */
export interface StoreType {
  /** Concurrent entries of a key stand side by side. Otherwise the last write wins. */
  readonly merges: boolean;
  /** Each node evicts rows for itself, so no two need hold the same. */
  readonly evicts: boolean;
  createStore(head: TableHead, host: StoreHost): Store;
  /** The store of another type's table, if this type keeps that beside one of its own. */
  createCompanion?(head: TableHead, host: StoreHost): Store | undefined;
  /** For a type whose values, or notes, name stamps. Each gets and gives one that is decoded. */
  restampValue?(value: never, corrections: Corrections): unknown;
  restampNote?(note: never, corrections: Corrections): unknown;
}

export type StoreTypes = Readonly<Record<TableType, StoreType>>;

/** The runs that ephemeral rows belong to, each by the deadline that names it. */
export interface Owners {
  readonly own: number;
  isOnline(deadline: number): boolean;
  /** The store has taken a row of that run. */
  held(store: Store, deadline: number): void;
  /** Its row is not held, though it was not deleted. */
  ended(entry: Entry): void;
}

/** What a store needs of its replica. */
export interface StoreHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly origin: number;
  readonly origins: Origins;
  readonly slabs: Slabs;
  readonly types: StoreTypes;
  /** No peer and no disk will ever hold these rows. */
  readonly solitary: boolean;
  readonly journal: Journal | undefined;
  readonly loading: boolean;
  readonly horizon: Horizon;
  readonly owners: Owners | undefined;
  needsSweep(): void;
  /** A row from the disk was due, and was left there. */
  passedOver(store: Store, deadline: number): void;
  find(type: TableType, name: string): Store | undefined;
  /** Takes back a store that it had released. */
  hold(store: Store): void;
}

export type Cause = 'set' | 'touch' | 'delete' | 'expire' | 'evict';

/** Called in the middle of a change, so it must not write, or run a user's code. */
export type Observer<Content> = (
  cause: Cause,
  key: Key,
  previous: Content | undefined,
  next: Content | undefined,
  local: boolean,
) => void;

/** A table's live rows at one moment. Use one of the two, once. */
export interface Capture extends Iterable<Entry> {
  /** For a dump, so with no ephemeral row. Yields whenever `out` is full, and returns the number of rows. */
  write(out: RecordWriter): Steps<number>;
}

/** Slots that a scan passes over for the cost of visiting one entry. */
const SKIPS_PER_ENTRY = 64;
/** A delete adds a tombstone, and may lower a cache's cap by one. The sweeper sheds any other surplus. */
const SHED_PER_DELETE = 2;

/** One table's entries, and how they come and go. Subclasses say how entries of one key combine. */
export abstract class Store<Content = unknown> {
  head: TableHead;
  readonly type: StoreType;
  /** Opened here with options of its own, so that those which travel in its head do not count. */
  hasOwnOptions = false;
  readonly marks: Marks = { ...NO_MARKS };
  readonly counts = { writes: 0, conflicts: 0, repairs: 0, expired: 0, hits: 0, misses: 0, evictions: 0, refusals: 0 };
  /** Of the encoded values. */
  bytes = 0;
  /** What each row takes on the heap in the table's indexes and its order, roughly. */
  indexBytesPerRow = 0;
  /** False from a `drop()` until the table is written or opened again. */
  exists = true;
  /** It is dropped and empty, and its host no longer keeps it from being collected. */
  released = false;
  /** The highest deadline swept since the peers were last asked for what that may have cost. */
  lastSwept = 0;
  protected readonly host: StoreHost;
  protected readonly slots: Slots;
  /** Keys and slots, those that are due and not yet swept included. */
  readonly rows: Rows;
  /** The highest stamp in each slot. */
  protected readonly stamps: Column;
  protected readonly deadlines: Column;
  #observers: Observer<unknown>[] = [];
  #clearObservers: ClearObserver[] = [];
  readonly #expiring: SlotHeap;
  readonly #tombstones: Tombstones;
  /** Rows and tombstones that got a time to leave in this turn. The sweeper's next step must keep up with them. */
  #scheduled = 0;
  #isBehind = false;
  /** Spares a clear the search of every slot. */
  #highestStamp = -Infinity;

  constructor(head: TableHead, host: StoreHost) {
    this.head = head;
    this.type = host.types[head.type];
    this.host = host;
    this.slots = new Slots(host.slabs);
    this.rows = new Rows(this.slots);
    this.stamps = this.slots.column();
    this.deadlines = this.slots.column();
    this.#expiring = this.slots.heap();
    this.#tombstones = new Tombstones(this.slots, host.runtime, host.settings.tombstoneMs);
  }

  /** Takes the entry in, unless it is held already or has lost. Returns whether it did. */
  abstract put(entry: Entry, local?: boolean): boolean;
  /** Of the entries of its key that are held, those that `entry` loses to. */
  abstract rivals(entry: Entry): readonly Entry[];
  /** The live rows as they are now, whatever is written while they are read. A key's entries come together. */
  abstract capture(): Capture;

  /** Of a row. */
  abstract contentAt(slot: number): Content;
  protected abstract entriesAt(slot: number): readonly Entry[];
  /** Removes the entries of the slot that pass `test`. */
  protected abstract remove(slot: number, test: (entry: Entry) => boolean, cause: Cause, local: boolean): void;
  /** Holds these in place of the slot's entries, of which they are other forms. */
  protected abstract replace(slot: number, entries: readonly Entry[]): void;

  /** An estimate. */
  protected abstract get heapBytes(): number;

  /** Of the values in a row. */
  protected abstract bytesAt(slot: number): number;

  /** Keeps the content in the key's slot, or with -1 in a new one. Returns the slot. */
  protected abstract hold(found: number, key: Key, content: Content | undefined): number;
  /** Whether the content is a row, and not only tombstones. */
  protected abstract isRow(content: Content | undefined): content is Content;

  /** Rows that are past their deadline do not count, swept or not. */
  get size(): number {
    if (this.#expiring.size === 0) return this.rows.size;
    const now = this.host.runtime.now();
    return this.rows.size - this.#expiring.countDue(now, (slot) => this.isDue(slot, now));
  }

  /** The keys and slots of the rows of which all or a part is past its deadline, and not yet swept. */
  unswept(): [Key, number][] {
    const rows: [Key, number][] = [];
    this.#expiring.countDue(this.host.runtime.now(), (slot) => rows.push([this.slots.keyAt(slot), slot]) > 0);
    return rows;
  }

  get memoryBytes(): number {
    return Math.round(this.slots.memoryBytes + this.indexBytesPerRow * this.rows.size + this.heapBytes);
  }

  get tombstones(): number {
    return this.slots.size - this.rows.size;
  }

  /** Whether the cap cut a tombstone's life short within the last `tombstoneMs`. */
  get overflowing(): boolean {
    return this.host.runtime.monotonic() - this.#tombstones.overflowedAt < this.host.settings.tombstoneMs;
  }

  /** It swept rows, or trusted a node that did, which by its clock now are not due. */
  get inDoubt(): boolean {
    return this.marks.swept > this.host.runtime.now();
  }

  get sweepable(): boolean {
    return this.#expiring.size > 0 || this.tombstones > 0 || this.slots.sparse;
  }

  /** The table that is kept beside this one, and is cleared with it. */
  get companion(): Store | undefined {
    return undefined;
  }

  /** Takes the options in a head that came from a peer or a file. */
  follow(_head: TableHead): void {}

  /** Before a peer's floor is raised: this node's rows that it removes, though its clear saw only those up to `seen`. */
  loseToClear(_floor: number, _seen: number): void {}

  /** Ends a log with what was not logged as it happened. Yields whenever `out` is full. No row may change meanwhile. */
  *writeOnClose(_out: RecordWriter): Steps {}

  /** Returns what ends it, for a time when no change is under way. */
  observe(observer: Observer<Content>, onClear?: ClearObserver): () => void {
    if (onClear) this.#clearObservers.push(onClear);
    this.#observers.push(observer as Observer<unknown>);
    return () => {
      this.#observers = this.#observers.filter((other) => other !== observer);
      this.#clearObservers = this.#clearObservers.filter((other) => other !== onClear);
    };
  }

  /** Has values overwritten as they leave. */
  keepSecret(): void {
    this.slots.keepSecret();
  }

  /** That many rows are about to come. */
  expect(rows: number): void {
    if (!this.type.evicts) this.slots.expect(rows);
  }

  checkRoom(rows: number): void {
    this.slots.checkRoom(rows);
  }

  /** The slot of a row that can be read, or -1. Good until the next write or turn of the event loop. */
  slotOf(key: Key): number {
    const slot = this.rows.get(key);
    return slot === undefined || this.isDue(slot) ? -1 : slot;
  }

  /** Every slot is below this. */
  get slotCount(): number {
    return this.slots.end;
  }

  /** The key in such a slot, if it is that of a row that can be read. */
  rowKeyAt(slot: number): Key | undefined {
    return this.slots.isRow(slot) && !this.isDue(slot) ? this.slots.keyAt(slot) : undefined;
  }

  deadlineAt(slot: number): number {
    return this.deadlines.get(slot);
  }

  stampAt(slot: number): number {
    return this.stamps.get(slot);
  }

  isDue(slot: number, now?: number): boolean {
    const deadline = this.deadlines.get(slot);
    return deadline !== 0 && deadline <= (now ?? this.host.runtime.now());
  }

  /** Every entry of the key, tombstones and rows that are due included. */
  entriesOf(key: Key): readonly Entry[] {
    const slot = this.slots.find(key);
    return slot < 0 ? [] : this.entriesAt(slot);
  }

  /** Whether a node that lacks this entry of a row should have it, with its clock at `now`. */
  lasts(entry: Entry, now: number): boolean {
    return entry.deadline === 0 || entry.deadline > now;
  }

  /**
   * Visits the entries of each key that has one stamped after `above`. A key that is held all through is visited
   * once. `visit` returns true to end the step early.
   */
  scan(above: number, rowsOnly: boolean, visit: (entry: Entry) => boolean): Steps {
    return this.#scan(above, rowsOnly, undefined, visit);
  }

  /** Writes the entries that such a scan visits, but for those that `known` covers. Yields whenever `out` is full. */
  writeTo(above: number, known: VersionVector, out: RecordWriter, isForDisk = false): Steps {
    const write = (entry: Entry): boolean => {
      if (!known.covers(entry)) out.entry(this.head, isForDisk ? onDisk(entry) : entry);
      return out.full;
    };
    return this.#scan(above, false, (slot) => (this.writeRaw(slot, known, out) ? out.full : undefined), write);
  }

  /** Returns whether that dealt with the slot, with no entry made of it. */
  protected writeRaw(_slot: number, _known: VersionVector, _out: RecordWriter): boolean {
    return false;
  }

  /** `shortcut` visits a slot in place of `visit`, unless it returns `undefined`. */
  *#scan(
    above: number,
    rowsOnly: boolean,
    shortcut: ((slot: number) => boolean | undefined) | undefined,
    visit: (entry: Entry) => boolean,
  ): Steps {
    const { slots, stamps } = this;
    const budget = this.host.settings.stepEntries * SKIPS_PER_ENTRY;
    const end = slots.end;
    let spent = 0;
    slots.scans++;
    try {
      for (let slot = 0; slot < end; slot++) {
        if (++spent > budget) {
          spent = 0;
          yield;
        }
        if (stamps.get(slot) <= above || !slots.isUsed(slot) || (rowsOnly && !slots.isRow(slot))) continue;
        const ends = shortcut?.(slot);
        if (ends !== undefined) {
          spent += ends ? budget : SKIPS_PER_ENTRY;
          continue;
        }
        for (const entry of this.entriesAt(slot)) {
          spent += SKIPS_PER_ENTRY;
          if (!visit(entry)) continue;
          spent = 0;
          yield;
        }
      }
    } finally {
      slots.scans--;
    }
  }

  /** Removes that one entry, if it is held. Returns whether it was. */
  drop(key: Key, stamp: number, origin: number): boolean {
    const named = (entry: Entry): boolean => entry.stamp === stamp && entry.origin === origin;
    if (!this.entriesOf(key).some(named)) return false;
    this.discard(this.slots.find(key), named, 'delete');
    return true;
  }

  /** Passes each key's entries through `change`, and with `commit` keeps the result. No observer hears of it. */
  rewrite(change: (entries: readonly Entry[]) => readonly Entry[], commit: boolean): void {
    const observers = this.#observers;
    this.#observers = [];
    for (let slot = 0; slot < this.slots.end; slot++) {
      if (!this.slots.isUsed(slot)) continue;
      const entries = this.entriesAt(slot);
      const changed = change(entries);
      if (!commit || changed.every((entry, at) => entry === entries[at])) continue;
      this.deadlines.set(slot, 0);
      this.replace(slot, changed);
    }
    this.#observers = observers;
    this.lastSwept = 0;
  }

  raiseFloor(floor: number, dropped: number, local: boolean): void {
    const { marks } = this;
    if (floor <= marks.floor && dropped <= marks.dropped) return;
    this.host.journal?.marked(this);
    if (floor > marks.floor) {
      marks.floor = floor;
      this.#cutBelow(floor, local);
    }
    if (dropped > marks.dropped) {
      marks.dropped = dropped;
      this.exists = this.rows.size > 0;
      if (!this.exists) this.host.needsSweep();
    }
  }

  raiseMarks(forgotten: number, swept: number): void {
    const { marks } = this;
    if (swept > this.lastSwept) this.lastSwept = swept;
    if (forgotten <= marks.forgotten && swept <= marks.swept) return;
    marks.forgotten = Math.max(marks.forgotten, forgotten);
    marks.swept = Math.max(marks.swept, swept);
    this.host.journal?.marked(this);
  }

  /** Frees some of what is due. Returns for how many entries it did: fewer than a step's worth once nothing more is. */
  sweep(): number {
    const budget = this.host.settings.stepEntries + (this.#isBehind ? 2 * this.#scheduled : 0);
    const now = this.host.runtime.now();
    const before = this.slots.size;
    let left = budget;
    for (let slot = this.#expiring.due(now); slot >= 0 && left > 0; slot = this.#expiring.due(now)) {
      if (this.leavesTombstone(slot) && this.host.horizon.advance()) break;
      this.expire(slot, now);
      left--;
    }
    this.#scheduled = 0;
    this.#isBehind =
      left === 0 ||
      this.#shed(left) ||
      this.#tombstones.age(left, this.deadlines, this.stamps, this.host.horizon, (slot) => this.#forget(slot));
    if (!this.#isBehind && this.slots.sparse && this.slots.scans === 0) this.slots.compact();
    return this.#isBehind ? budget : Math.min(before - this.slots.size, this.host.settings.stepEntries - 1);
  }

  /** Sweeps every row that is due at that time, in one step. */
  expireBy(time: number): void {
    for (let slot = this.#expiring.due(time); slot >= 0; slot = this.#expiring.due(time)) this.expire(slot, time);
  }

  /** Frees everything, and tells nobody. */
  close(): void {
    this.retain([]).end();
  }

  /** See {@link Slots.retain}. Nobody is told. */
  protected retain(kept: readonly number[]): Frozen {
    const before = this.slots.retain(kept);
    this.bytes = kept.reduce((bytes, slot) => bytes + (this.slots.isRow(slot) ? this.bytesAt(slot) : 0), 0);
    if (this.slots.sparse) this.host.needsSweep();
    return before;
  }

  /** Whether some observer hears of each change. */
  get isObserved(): boolean {
    return this.#observers.length > 0;
  }

  /** The slot is about to be freed, or to hold no row. */
  protected leaving(_slot: number, _key: Key | undefined): void {}

  /** The slots of which that floor may leave something. */
  protected mayOutlast(floor: number): number[] {
    if (floor > this.#highestStamp) return [];
    return this.stamps.atLeast(floor).filter((slot) => this.slots.isUsed(slot));
  }

  /** Removes what ranks below the floor. */
  protected cut(slot: number, floor: number, local: boolean): void {
    this.remove(slot, (entry) => entry.rankStamp < floor && !entry.final, 'delete', local);
  }

  protected get maxTombstones(): number {
    return this.host.settings.maxTombstones;
  }

  /** Whether the entry stays, as a tombstone, when its row expires. */
  protected outlastsRow(_entry: Entry): boolean {
    return false;
  }

  /** Whether the row would leave one if it expired now, since a member may yet bring an older write of its key. */
  protected leavesTombstone(_slot: number): boolean {
    return false;
  }

  protected expire(slot: number, now: number): void {
    const whole = this.isDue(slot, now);
    if (whole) this.counts.expired++;
    const due = (entry: Entry): boolean =>
      whole ? !this.outlastsRow(entry) : entry.deadline !== 0 && entry.deadline <= now;
    for (const entry of this.entriesAt(slot)) {
      if (due(entry)) this.raiseMarks(entry.stamp, entry.deadline <= now ? entry.deadline : 0);
    }
    this.discard(slot, due, 'expire');
  }

  /** Like {@link remove}, for what a journal could not work out again from the entries and the floor. */
  protected discard(slot: number, test: (entry: Entry) => boolean, cause: Cause): void {
    const { journal } = this.host;
    if (journal) {
      for (const entry of this.entriesAt(slot))
        if (test(entry)) journal.drop(this.head, entry.key, entry.stamp, entry.origin);
    }
    this.remove(slot, test, cause, cause === 'evict');
  }

  /** Gives `key` new content, in the slot that it has or else a new one. {@link schedule} must follow. */
  protected place(found: number, key: Key, content: Content | undefined, cause: Cause, local: boolean): number {
    if (this.released) this.host.hold(this);
    const { slots } = this;
    const next = this.isRow(content) ? content : undefined;
    let isRow = found >= 0 && slots.isRow(found);
    let previous = isRow && this.isObserved ? this.contentAt(found) : undefined;
    if (isRow) {
      this.bytes -= this.bytesAt(found);
      const due = cause !== 'expire' && this.isDue(found);
      if (due || next === undefined) {
        this.leaving(found, key);
        slots.order.remove(found);
        isRow = false;
      }
      if (due) {
        this.#tell('expire', key, previous, undefined, false);
        previous = undefined;
      }
    } else if (found >= 0) {
      this.#tombstones.remove(found);
    }
    const slot = this.hold(found, key, content);
    if (next === undefined) {
      if (previous !== undefined) this.#tell(cause === 'set' ? 'delete' : cause, key, previous, undefined, local);
    } else {
      if (!isRow) slots.order.add(slot);
      this.bytes += this.bytesAt(slot);
      this.exists = true;
      this.#tell(isRow ? cause : 'set', key, previous, next, local);
    }
    return slot;
  }

  /** `firstDue` is when some of the row is next to be swept. This may free the slot, at the cap on tombstones. */
  protected schedule(
    slot: number,
    stamp: number,
    deadline: number,
    firstDue: number,
    final: boolean,
    expired = false,
  ): void {
    this.stamps.set(slot, stamp);
    if (stamp > this.#highestStamp) this.#highestStamp = stamp;
    this.deadlines.set(slot, deadline);
    const isRow = this.slots.isRow(slot);
    if (isRow && firstDue !== 0) this.#expiring.set(slot, firstDue);
    else this.#expiring.remove(slot);
    if (!isRow) {
      if (expired) this.#tombstones.hold(slot, stamp);
      else this.#tombstones.add(slot, deadline, final);
      // A log says which of them the cap took. A replay would choose others, since it knows nothing of their age.
      if (!this.host.loading) this.#shed(SHED_PER_DELETE);
    }
    if (firstDue === 0 && isRow) return;
    this.#scheduled++;
    this.host.needsSweep();
  }

  protected vacate(slot: number, cause: Cause, local: boolean): void {
    const { slots } = this;
    const isRow = slots.isRow(slot);
    const key = isRow && this.isObserved ? slots.keyAt(slot) : undefined;
    const previous = key === undefined ? undefined : this.contentAt(slot);
    const due = key !== undefined && this.isDue(slot);
    if (isRow) {
      this.bytes -= this.bytesAt(slot);
      this.leaving(slot, key);
    }
    slots.free(slot);
    if (slots.sparse) this.host.needsSweep();
    if (key !== undefined) this.#tell(due ? 'expire' : cause, key, previous, undefined, local && !due);
  }

  /** If most slots go, the others are kept, at a cost that follows the fewer. */
  #cutBelow(floor: number, local: boolean): void {
    const { slots } = this;
    const kept = this.mayOutlast(floor);
    const clearObservers = this.#clearObservers;
    if (2 * kept.length > slots.size || this.#observers.length > clearObservers.length) {
      for (let slot = 0; slot < slots.end; slot++) if (slots.isUsed(slot)) this.cut(slot, floor, local);
      if (slots.size === 0) this.close();
      return;
    }
    const { end } = slots;
    const deadlines = clearObservers.length > 0 ? this.deadlines.copy() : this.deadlines;
    const rows = this.retain(kept);
    tellCleared(clearObservers, { rows, end, kept, deadlines, now: this.host.runtime.now() }, local);
    for (const slot of kept) if (slots.isUsed(slot)) this.cut(slot, floor, local);
  }

  /** Forgets up to `most` of the tombstones that are past the cap. Returns whether there may be more. */
  #shed(most: number): boolean {
    for (let left = most; left > 0; left--) {
      const slot = this.#tombstones.surplus(this.maxTombstones);
      if (slot < 0) return false;
      this.#forget(slot);
    }
    return true;
  }

  /** The journal hears of it, or its replay would have the tombstone beat what was taken in since. */
  #forget(slot: number): void {
    this.raiseMarks(this.stamps.get(slot), 0);
    if (this.host.journal) this.discard(slot, () => true, 'delete');
    else this.slots.free(slot);
  }

  #tell(cause: Cause, key: Key, previous: Content | undefined, next: Content | undefined, local: boolean): void {
    const observers = this.#observers;
    for (let index = 0; index < observers.length; index++) observers[index](cause, key, previous, next, local);
  }
}
