import type { Entry } from '../../codec/entry.js';
import { MergingStore } from '../../replica/merging-store.js';
import { type Descriptor, unfitRow } from '../descriptor.js';
import { MergingRows } from '../merging-rows.js';
import { Counters } from './counters.js';
import { type Cut, type Share, totalOf, wasMadeAcrossGap } from './entries.js';

class CounterStore extends MergingStore {
  protected override readonly expiresWhole = false;

  /** A delete outlasts another origin's that was made across a gap, and so may not have seen it. */
  protected override beats(entry: Entry, other: Entry): boolean {
    const mayHaveMissed = other.note !== undefined && wasMadeAcrossGap(entry) && entry.origin !== other.origin;
    return !mayHaveMissed && super.beats(entry, other);
  }
}

export const COUNTERS: Descriptor = {
  merges: true,
  evicts: false,
  createStore: (head, host) => new CounterStore(head, host),
  restampValue: ([epoch, ...rest]: Share, to) => [to.stamp(epoch), ...rest],
  restampNote: (cuts: Cut[], to) =>
    cuts.map(([origin, epoch, stamp, added]) => [to.origin(origin), to.stamp(epoch), to.stamp(stamp), added]),
  read: totalOf,

  toStored(total) {
    if (!Number.isFinite(total)) throw unfitRow('A counter is a finite number.');
    return [[1, 0, total as number] satisfies Share];
  },

  writer(store, host) {
    const rows = new MergingRows(store as MergingStore, host);
    const counters = new Counters(rows, {});
    return {
      write(key, entries, deadline) {
        counters.setTotal(key, totalOf(entries, rows), deadline, entries);
        return true;
      },
      delete: (key) => counters.delete(key),
    };
  },
};
