import type { Steps } from '../base/runtime.js';
import type { RecordWriter } from '../codec/records.js';
import type { Replica } from '../replica/replica.js';
import { Store } from '../replica/store.js';
import { VersionVector } from '../replica/version-vector.js';

/** A replica's whole state, while it goes on changing: `seen` from before the scan, each table's marks from after it. */
export function* snapshotRecords(replica: Replica, out: RecordWriter): Steps {
  const seen = new VersionVector(replica.seen);
  for (const table of replica.tables()) {
    if (table instanceof Store) yield* table.stream(0, new VersionVector(), out);
    out.marks(table.head, table.marks);
    if (out.full) yield;
  }
  out.clock(replica.clock.latest);
  for (const [origin, stamp] of seen) {
    out.seen(origin, stamp);
    if (out.full) yield;
  }
}
