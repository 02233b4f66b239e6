import type { Entry, TableHead } from '../codec/entry.js';
import { RecordWriter, readRecords } from '../codec/records.js';

/** Entries of a folder that expired by a clock which no peer has confirmed. No other node need hold them. */
export class SweptEntries {
  readonly #out = new RecordWriter();
  readonly #runs: Buffer[] = [];
  #latestDeadline = 0;

  add(head: TableHead, entry: Entry): void {
    this.#latestDeadline = Math.max(this.#latestDeadline, entry.deadline);
    this.#out.entry(head, entry);
    if (this.#out.full) this.#runs.push(this.#out.take());
  }

  /** Gives them all to `entry`, if one of them is not due at `now`. */
  giveBack(now: number, entry: (head: TableHead, entry: Entry) => void): void {
    if (this.#latestDeadline > now) for (const run of [...this.#runs, this.#out.take()]) readRecords(run, { entry });
  }
}
