import type { Cancel, Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import type { Entry, Key, Marks, Packed, TableHead, TableType } from '../codec/entry.js';
import { timeOf } from '../codec/lifetime.js';
import type { RawEntry } from '../codec/raw-entry.js';
import type { RecordSink } from '../codec/records.js';
import { Slabs } from '../storage/slabs.js';
import { ByTable } from './by-table.js';
import { Clock } from './clock.js';
import { DroppedTable } from './dropped-table.js';
import { ALL_DUE, type Journal } from './journal.js';
import type { LastWriteStore } from './last-write-store.js';
import { Restamping } from './restamping.js';
import type { StampHistory } from './stamp-history.js';
import type { Owners, Store, StoreHost, StoreTypes } from './store.js';
import { type Horizon, NO_HORIZON } from './tombstones.js';
import { Origins, VersionVector } from './version-vector.js';

/** Only running nodes look for themselves in a clear's `seen`, and they are among the last to have written. */
const CLEARED_WITH_ORIGINS = 2048;

/** A table that has had this many writes is swept, whether or not its time is confirmed. */
const MAX_UNSWEPT_WRITES = 10_000;

/** Hears of this node's own writes. */
export interface Outbox {
  entry(table: TableHead, entry: Entry): void;
  raw(table: TableHead, entry: RawEntry): void;
  floor(table: TableHead, marks: Readonly<Marks>): void;
}

/** Every table that a node holds, and how far it has got with each origin's writes. */
export class Replica implements StoreHost {
  readonly runtime: Runtime;
  readonly settings: Settings;
  /** It changes only with a {@link restamp}. */
  origin: number;
  readonly origins = new Origins();
  readonly slabs: Slabs;
  readonly types: StoreTypes;
  readonly solitary: boolean;
  readonly clock: Clock;
  journal: Journal | undefined;
  outbox: Outbox | undefined;
  /** Hears of each store that is made, before it holds anything. */
  onStore: ((store: Store) => void) | undefined;
  loading = false;
  /** A first peer may yet correct the time, and no other node need hold the rows that came from the disk. */
  awaitsTime = false;
  /** The tables of which the disk holds rows that were due as it was read, and the latest deadline among those. */
  readonly dueOnDisk = new Map<Store, number>();
  horizon: Horizon = NO_HORIZON;
  owners: Owners | undefined;
  /** The stamp of this node's last write. */
  lastStamp = 0;
  /** The part of `seen` that moved since the last heartbeat. */
  readonly news = new VersionVector();
  /** The highest stamp of each origin that was taken in ahead of `seen`, across a gap or in a catch-up. */
  readonly ahead = new VersionVector();
  /** Counts the entries that were. */
  aheadCount = 0;
  /** What listens to a store. Held here, so that it outlasts a drop though the user keeps no handle. */
  readonly listening = new Set<object>();
  /** Origins that this run has written as before it met another node, and how far `seen` had got with each by then. */
  readonly alsoOwn = new Map<number, number>();
  /** The `seen`, encoded, of the node that made the last clear known here. What it does not cover lost to that clear. */
  clearedWith: Buffer | undefined;
  /** This node's own `seen` has moved since, or `clearedWith` is another's. */
  #clearedWithIsStale = true;
  #seen = new VersionVector();
  /** The highest stamp that came from the disk, and the latest deadline that came from anywhere. */
  readonly #loaded = { stamp: 0, deadline: 0 };
  /** Shared with the stamps that are pinned, and let go of once they have been told. */
  #pins: { restamping?: Restamping } = {};
  /** No name ever leaves, so a walk that spans turns of the event loop meets each once. */
  readonly #tables = new ByTable<Store | DroppedTable>();
  /** Those of `#tables` that are stores. */
  readonly #stores = new Set<Store>();
  readonly #awaited = new Set<{ readonly head: TableHead; made(store: Store): void }>();
  #nextRaw: RawEntry | undefined;
  #lastHead: TableHead | undefined;
  #lastStore: Store | undefined;
  #cancelSweep: Cancel | undefined;
  #closed = false;

  constructor(runtime: Runtime, settings: Settings, types: StoreTypes, solitary: boolean) {
    this.types = types;
    this.runtime = runtime;
    this.settings = settings;
    this.solitary = solitary;
    this.origin = runtime.randomId();
    this.clock = new Clock(runtime);
    this.slabs = new Slabs(runtime);
  }

  /** Every write of an origin up to this stamp has been applied here. Only grows. */
  get seen(): VersionVector {
    if (this.#seen.raise(this.origin, this.lastStamp)) this.news.raise(this.origin, this.lastStamp);
    return this.#seen;
  }

  /** Every store that may hold an entry. */
  stores(): IterableIterator<Store> {
    return this.#stores.values();
  }

  /** Dropped tables too: their floors are kept for good. */
  tables(): IterableIterator<Store | DroppedTable> {
    return this.#tables.values();
  }

  find(type: TableType | string, name: string): Store | undefined {
    const table = this.#tables.get({ type, name });
    return table instanceof DroppedTable ? this.hold(table.store ?? table.renew(this.#make(table.head))) : table;
  }

  /** The table is dropped here, and a peer with these marks of it has nothing to add. */
  isSettled({ type, name }: TableHead, marks: Readonly<Marks>): boolean {
    const table = this.#tables.get({ type, name });
    return table instanceof DroppedTable && table.agreesWith(marks);
  }

  hold(store: Store): Store {
    store.released = false;
    this.#tables.set(store.head, store);
    this.#stores.add(store);
    if (!store.exists) this.needsSweep();
    for (const waiter of this.#awaited) {
      if (waiter.head.name !== store.head.name || waiter.head.type !== store.head.type) continue;
      this.#awaited.delete(waiter);
      waiter.made(store);
    }
    return store;
  }

  /** For a table that is missing: calls `made` with its store, before that has a row. */
  onceMade(head: TableHead, made: (store: Store) => void): Cancel {
    const waiter = { head, made };
    this.#awaited.add(waiter);
    return () => this.#awaited.delete(waiter);
  }

  /** Finds or makes the store. Two types under one name have a store each, so that neither loses a row. */
  store(head: TableHead): Store {
    if (head === this.#lastHead) return this.#lastStore as Store;
    let store = this.find(head.type, head.name);
    if (!store) {
      store = this.hold(this.#make(head));
      this.journal?.marked(store);
    }
    this.#lastHead = head;
    this.#lastStore = store;
    return store;
  }

  /** Sets a row, or with no value deletes it. */
  write(store: LastWriteStore, key: Key, value: Packed | undefined, deadline: number, tags?: Entry['tags']): void {
    this.#publish(store, store.write(key, value, deadline, this.clock.next(), tags));
  }

  /** Sets a row from bytes, on the terms of {@link LastWriteStore.putRaw}. It gives `raw` this node's stamp. */
  writeRaw(store: LastWriteStore, raw: RawEntry, overwrites: boolean): boolean {
    // The rows that are read together share one reading of the time, which took a twentieth of a restore.
    raw.stamp = raw === this.#nextRaw ? this.clock.step() : this.clock.next();
    this.#nextRaw = raw.next;
    raw.origin = this.origin;
    raw.base = 0;
    if (!store.putRaw(raw, true, overwrites)) return false;
    store.counts.writes++;
    this.lastStamp = raw.stamp;
    this.outbox?.raw(store.head, raw);
    this.journal?.changed();
    return true;
  }

  /** A write that may lose at once. The entry has this origin, and the latest stamp of the clock. */
  offer(store: Store, entry: Entry): boolean {
    const taken = store.put(entry, true);
    if (taken) this.#publish(store, entry);
    return taken;
  }

  clear(store: Store, drop: boolean): void {
    const { companion } = store;
    if (companion) this.clear(companion, drop);
    this.clearBelow(store, this.clock.next(), drop);
  }

  /** Clears what ranks below `floor`. If that is not the clock's latest stamp, a write must follow in this turn. */
  clearBelow(store: Store, floor: number, drop: boolean): void {
    store.raiseFloor(floor, drop ? floor : 0, true);
    this.#noteClear();
    this.lastStamp = Math.max(this.lastStamp, floor);
    this.outbox?.floor(store.head, store.marks);
  }

  /** An entry from a peer. */
  apply(head: TableHead, entry: Entry): void {
    if (entry.origin === this.origin || this.#seen.covers(entry)) return; // it may have been deleted since
    this.admit(head, entry);
  }

  /** The same for a row of a plain table. Returns false if it must come as an entry. */
  applyRaw(head: TableHead, raw: RawEntry): boolean {
    return raw.origin === this.origin || raw.stamp <= this.#seen.get(raw.origin) || this.#admitRaw(head, raw);
  }

  /** An entry from disk, or one sent again: past the `seen` filter. */
  admit(head: TableHead, entry: Entry): boolean {
    const store = this.store(head);
    const isOwn = this.alsoOwn.size > 0 && this.alsoOwn.has(entry.origin);
    this.clock.observe(entry.stamp, isOwn);
    if (!isOwn && timeOf(entry.deadline) > this.#loaded.deadline) this.#loaded.deadline = entry.deadline;
    store.follow(head);
    if (!store.put(entry)) return false;
    this.ahead.raise(entry.origin, entry.stamp);
    this.aheadCount++;
    return true;
  }

  /** `clearedWith` is that of the peer which brought it. */
  applyFloor(head: TableHead, { floor, dropped }: Readonly<Marks>, clearedWith?: Buffer): Store {
    const store = this.store(head);
    this.clock.observe(floor);
    if (clearedWith && floor > store.marks.floor) {
      this.clearedWith = clearedWith;
      this.#clearedWithIsStale = true;
      const seen = store.rows.size > 0 ? VersionVector.decode(clearedWith).get(this.origin) : Infinity;
      if (seen < this.lastStamp) store.loseToClear(floor, seen);
    }
    store.raiseFloor(floor, dropped, false);
    return store;
  }

  /** Only once every entry and mark that this depends on has been applied. */
  advance(origin: number, stamp: number): void {
    if (origin === this.origin || !this.#seen.raise(origin, stamp)) return;
    this.clock.observe(stamp, this.alsoOwn.has(origin));
    this.#clearedWithIsStale = true;
    this.news.raise(origin, stamp);
    this.journal?.seen(origin, stamp);
  }

  /** Takes back what a journal or a snapshot recorded, which `read` gives to the sink. */
  load<Result>(read: (sink: RecordSink) => Result): Result {
    this.loading = true;
    const loaded = this.#loaded;
    const result = read({
      entry: (head, entry) => this.admit(head, entry),
      raw: (head, raw) => this.#admitRaw(head, raw),
      marks: (head, marks) => {
        loaded.deadline = Math.max(loaded.deadline, marks.swept);
        this.applyFloor(head, marks).raiseMarks(marks.forgotten, marks.swept);
      },
      drop: (head, key, stamp, origin) =>
        origin === ALL_DUE && stamp > 0 ? this.store(head).expireBy(stamp) : this.store(head).drop(key, stamp, origin),
      seen: (origin, stamp) => this.advance(origin, stamp),
      clock: (stamp) => this.clock.observe(stamp),
    });
    this.loading = false;
    return result;
  }

  passedOver(store: Store, deadline: number): void {
    if (deadline > (this.dueOnDisk.get(store) ?? 0)) this.dueOnDisk.set(store, deadline);
  }

  /** A later start could else revive such a row, past a delete that never met it. */
  endDueRows(): void {
    // The clock may have been set back since the load, and this run's rows be due before those.
    const now = Math.floor(this.runtime.now());
    for (const [{ head }, latest] of this.dueOnDisk)
      if (now > 0) this.journal?.drop(head, '', Math.min(latest, now), ALL_DUE);
    this.dueOnDisk.clear();
  }

  /** After the disk was read, and before any write or peer. */
  beginRun(): void {
    this.#loaded.stamp = this.clock.observed;
    this.clock.keepHistory();
    if (this.clock.observed > 0) this.#noteClear();
  }

  /** This node is about to write as that origin too. If it has met nobody yet, a {@link restamp} covers those writes. */
  writesAlone(origin: number): void {
    if (this.clock.history && !this.alsoOwn.has(origin)) this.alsoOwn.set(origin, this.#seen.get(origin));
  }

  get hasWritten(): boolean {
    return this.lastStamp > 0 || this.alsoOwn.size > 0;
  }

  /** For a stamp of this node that is held across turns of the event loop. Gives it as a {@link restamp} left it. */
  pin(stamp: number): () => number {
    const pins = this.#pins;
    return () => pins.restamping?.stamp(stamp) ?? stamp;
  }

  /** Corrects what this run wrote under a wrong time. No peer may have seen any of it, and the journal is not told. */
  restamp(): void {
    const { runtime, clock, journal, origin: oldOrigin } = this;
    const { stamp: loadedStamp, deadline: loadedDeadline } = this.#loaded;
    const newOrigin = runtime.randomId();
    const history = clock.history as StampHistory;
    const { alsoOwn } = this;
    const oldOrigins = [oldOrigin, ...alsoOwn.keys()];
    const lastStamp = Math.max(...oldOrigins.map((origin) => this.seen.get(origin)));
    const restamping = new Restamping({ runtime, clock, history, oldOrigins, newOrigin, loadedStamp, loadedDeadline });
    const pass = (commit: boolean): number => {
      for (const { marks } of this.tables())
        for (const mark of ['floor', 'dropped', 'forgotten'] as const) marks[mark] = restamping.stamp(marks[mark]);
      for (const store of this.stores())
        store.rewrite((entries) => entries.map((entry) => restamping.entry(store.type, entry, entries)), commit);
      return restamping.stamp(lastStamp);
    };
    this.journal = undefined;
    pass(false);
    restamping.settle();
    this.lastStamp = pass(true);
    this.journal = journal;
    for (const { marks } of this.tables()) marks.swept = Math.min(marks.swept, loadedDeadline);
    this.#seen = new VersionVector([...this.#seen].filter(([origin]) => !oldOrigins.includes(origin)));
    for (const [origin, stamp] of alsoOwn) if (stamp > 0) this.#seen.raise(origin, stamp);
    alsoOwn.clear();
    this.ahead.clear();
    this.news.clear();
    this.origin = newOrigin;
    clock.history = undefined;
    clock.rewind(this.lastStamp + 1);
    this.#pins.restamping = restamping;
    this.#pins = {};
  }

  needsSweep(): void {
    if (this.#cancelSweep || this.#closed) return;
    this.#cancelSweep = this.runtime.after(this.settings.sweepMs, () => this.#sweep());
  }

  close(): void {
    this.#closed = true;
    this.#cancelSweep?.();
    for (const store of this.stores()) store.close();
    this.slabs.close();
    this.listening.clear();
  }

  #admitRaw(head: TableHead, raw: RawEntry): boolean {
    this.clock.observe(raw.stamp);
    if (timeOf(raw.deadline) > this.#loaded.deadline) this.#loaded.deadline = raw.deadline;
    if (!(this.store(head) as LastWriteStore).putRaw(raw, false, true)) return false;
    this.ahead.raise(raw.origin, raw.stamp);
    this.aheadCount++;
    this.journal?.changed();
    return true;
  }

  #noteClear(): void {
    if (this.#clearedWithIsStale && !this.solitary) this.clearedWith = this.#seen.ends(CLEARED_WITH_ORIGINS).encode();
    this.#clearedWithIsStale = false;
  }

  #make(head: TableHead): Store {
    let store: Store | undefined;
    for (const type of Object.values(this.types)) store ??= type.createCompanion?.(head, this);
    store ??= this.types[head.type].createStore(head, this);
    this.onStore?.(store);
    return store;
  }

  #releaseDropped(): void {
    for (const store of this.#stores) {
      if (store.exists || store.sweepable) continue;
      store.released = true;
      this.#stores.delete(store);
      this.#tables.set(store.head, new DroppedTable(store));
      this.#lastHead = this.#lastStore = undefined;
    }
  }

  #publish(store: Store, entry: Entry): void {
    store.counts.writes++;
    this.lastStamp = entry.stamp;
    this.outbox?.entry(store.head, entry);
  }

  /** The stores take turns, and one step of all of them frees about as much as a step of one. */
  #sweep(waiting = [...this.stores()].filter((store) => store.sweepable)): void {
    if (this.#closed) return;
    const { stepEntries } = this.settings;
    for (let spent = 0; spent < stepEntries && waiting.length > 0; ) {
      const store = waiting.shift() as Store;
      if (this.awaitsTime && store.counts.writes < MAX_UNSWEPT_WRITES) continue;
      const freed = store.sweep();
      if (freed >= stepEntries) waiting.push(store);
      spent += freed;
    }
    if (waiting.length > 0) {
      this.runtime.defer(() => this.#sweep(waiting));
      return;
    }
    this.#cancelSweep = undefined;
    this.#releaseDropped();
    if ([...this.stores()].some((store) => store.sweepable)) this.needsSweep();
  }
}
