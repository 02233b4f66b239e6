import type { Steps } from '../base/runtime.js';
import { RecordWriter } from '../codec/records.js';
import { DroppedTable } from '../replica/dropped-table.js';
import type { Replica } from '../replica/replica.js';
import { VersionVector } from '../replica/version-vector.js';

/** A replica's whole state, while it goes on changing: `seen` from before the scan, each table's marks from after it. */
export function* snapshotRecords(replica: Replica, out: RecordWriter): Steps {
  const seen = new VersionVector(replica.seen);
  for (const table of replica.tables()) {
    if (!(table instanceof DroppedTable)) yield* table.stream(0, new VersionVector(), out);
    out.marks(table.head, table.marks);
    if (out.full) yield;
  }
  out.clock(replica.clock.latest);
  for (const [origin, stamp] of seen) {
    out.seen(origin, stamp);
    if (out.full) yield;
  }
}

/** Blocks that end a log with what was not logged as it happened. */
export function* closingBlocks(replica: Replica): Generator<Buffer, undefined> {
  const out = new RecordWriter();
  for (const store of replica.stores()) for (const _ of store.writeOnClose(out)) yield out.take();
  if (out.length > 0) yield out.take();
}
