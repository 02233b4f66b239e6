import type { Entry, Key, Packed } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { type MergingStore, replacing, type Siblings } from '../replica/merging-store.js';
import { dateOf } from './deadline.js';
import type { RowReader } from './descriptor.js';
import type { TableHost } from './host.js';

/** One write to a merging row. */
export interface MergingWrite {
  /** Left out, the entry is a tombstone. */
  value?: Packed;
  note?: Packed;
  final?: boolean;
  base?: number;
  deadline: number;
  /** The held entries that it takes the place of. */
  replaces: Siblings;
  /** For a value that names its own stamp. It must be the clock's latest. */
  stamp?: number;
}

/** Rows whose concurrent entries stand side by side. Counters, sessions and documents each fold them in their own way. */
export class MergingRows implements RowReader {
  readonly store: MergingStore;
  readonly host: TableHost;
  readonly #decoder = new ValueDecoder();

  constructor(store: MergingStore, host: TableHost) {
    this.store = store;
    this.host = host;
  }

  get now(): number {
    return this.host.replica.runtime.now();
  }

  /** The entries of a row, the tombstones among them included, or `undefined` if there is no row. */
  read(key: Key): Siblings | undefined {
    this.host.checkOpen();
    const slot = this.store.slotOf(key);
    return slot < 0 ? undefined : this.store.contentAt(slot);
  }

  /** What a write builds on: every entry of the key, row or not. */
  current(key: Key): Siblings {
    this.host.checkOpen();
    return this.store.current(key);
  }

  /** Epoch milliseconds, or `undefined` if the row has no deadline or is absent. */
  expiresAt(key: Key): number | undefined {
    this.host.checkOpen();
    const slot = this.store.slotOf(key);
    return slot < 0 ? undefined : dateOf(this.host.replica.runtime, this.store.deadlineAt(slot));
  }

  keys(): Key[] {
    this.host.checkOpen();
    return [...this.store.rows.keys()].filter((key) => this.store.slotOf(key) >= 0);
  }

  encode(key: Key, value: unknown): Packed {
    return this.host.encoder.encode(value, this.store.head.name, key);
  }

  decode(packed: Packed): unknown {
    return this.#decoder.mutable(packed);
  }

  /** Whether every earlier write of the entry's origin has arrived too. */
  isSynced(entry: Entry): boolean {
    return this.host.replica.seen.covers(entry);
  }

  /** Returns false if a final tombstone beat it. */
  write(key: Key, { value, note, final = false, base = 0, deadline, replaces, stamp: given }: MergingWrite): boolean {
    this.host.checkOpen();
    const { replica, notifier } = this.host;
    const { origin } = replica;
    const stamp = given ?? replica.clock.next();
    const entry = {
      key,
      value,
      deadline,
      stamp,
      origin,
      rankStamp: stamp,
      rankOrigin: origin,
      base,
      tags: undefined,
      replaces: replacing(replaces),
      final,
      note,
    };
    const taken = replica.offer(this.store, entry);
    notifier.drain();
    return taken;
  }
}
