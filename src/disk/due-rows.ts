import type { Entry } from '../codec/entry.js';
import type { RecordSink } from '../codec/records.js';
import { Replica } from '../replica/replica.js';

/**
 * Takes back the rows that the load passed over, and that are not due after all, since the clock was ahead. `read`
 * gives the folder, with what this run has done to them.
 */
export function takeBackDueRows(replica: Replica, read: (sink: RecordSink) => void): void {
  const { runtime, settings, types, dueOnDisk } = replica;
  const now = Math.floor(runtime.now());
  const early = [...dueOnDisk].filter(([, latest]) => latest > now);
  if (early.length === 0) return;
  const stored = new Replica({ ...runtime, now: () => now, after: () => () => {} }, settings, types, false);
  try {
    stored.load(read);
    for (const [store, latest] of early) {
      const takeBack = (entry: Entry): boolean => {
        const { key, stamp, origin, deadline } = entry;
        // This run's stamps may yet be corrected, unless the clock observes them.
        if (deadline <= now || deadline > latest || stamp > replica.clock.observed) return false;
        // A cache would take the tombstone that the load left under the row's own name for that of an eviction.
        const held = replica.store(store.head);
        if (held.rows.get(key) === undefined) held.drop(key, stamp, origin);
        replica.admit(held.head, entry);
        return false;
      };
      Array.from(stored.store(store.head).scan(0, true, takeBack));
    }
  } finally {
    stored.close();
  }
}
