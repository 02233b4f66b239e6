import type { Entry, Key, Marks, TableHead } from '../codec/entry.js';
import { onDisk } from '../codec/lifetime.js';
import type { RawEntry } from '../codec/raw-entry.js';
import { RecordWriter } from '../codec/records.js';
import type { Journal } from '../replica/journal.js';
import type { Replica } from '../replica/replica.js';
import { VersionVector } from '../replica/version-vector.js';

/** Tables whose marks end one block. With the longest names they take about a megabyte. */
const MAX_MARKED = 1024;

type Marked = { readonly head: TableHead; readonly marks: Readonly<Marks> };

/**
 * Gathers a replica's changes into blocks, one each turn of the event loop. A block is kept or lost whole, and ends
 * with the marks and the `seen` that go with its entries, so that any first part of the log is a state that was.
 */
export class LogJournal implements Journal {
  readonly #replica: Replica;
  readonly #append: (block: Buffer) => void;
  readonly #out = new RecordWriter();
  readonly #marked = new Set<Marked>();
  readonly #seen = new VersionVector();
  #ownStamp = 0;
  #scheduled = false;
  #isKeptTogether = false;

  constructor(replica: Replica, append: (block: Buffer) => void) {
    this.#replica = replica;
    this.#append = append;
  }

  entry(table: TableHead, entry: Entry): void {
    this.#out.entry(table, onDisk(entry));
    this.changed();
  }

  raw(table: TableHead, entry: RawEntry): void {
    this.#out.raw(table, entry);
  }

  drop(table: TableHead, key: Key, stamp: number, origin: number): void {
    this.#out.drop(table, key, stamp, origin);
    this.changed();
  }

  marked(table: Marked): void {
    this.#marked.add(table);
    this.changed();
  }

  seen(origin: number, stamp: number): void {
    this.#seen.raise(origin, stamp);
    this.changed();
  }

  commit(): void {
    const out = this.#out;
    const { origin, lastStamp, clock } = this.#replica;
    if (lastStamp !== this.#ownStamp) this.#seen.raise(origin, lastStamp);
    this.#ownStamp = lastStamp;
    if (out.length === 0 && this.#marked.size === 0 && this.#seen.size === 0) return;
    for (const { head, marks } of this.#marked) out.marks(head, marks);
    out.clock(clock.latest);
    for (const [writer, stamp] of this.#seen) out.seen(writer, stamp);
    if (this.#marked.size > 0) this.#marked.clear();
    this.#seen.clear();
    this.#append(out.take());
  }

  together(work: () => void): void {
    this.#isKeptTogether = true;
    try {
      work();
    } finally {
      this.#isKeptTogether = false;
      this.changed();
    }
  }

  changed(): void {
    if (!this.#isKeptTogether && (this.#out.full || this.#marked.size >= MAX_MARKED)) this.commit();
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.#replica.runtime.defer(() => {
      this.#scheduled = false;
      this.commit();
    });
  }
}
