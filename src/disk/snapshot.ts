import type { Steps } from '../base/runtime.js';
import { RecordWriter } from '../codec/records.js';
import type { Replica } from '../replica/replica.js';
import { Store } from '../replica/store.js';
import { VersionVector } from '../replica/version-vector.js';
import { CacheStore } from '../tables/cache/store.js';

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

/** Blocks that end a log with the order of use of each cache, since reads are not logged. */
export function* useBlocks(replica: Replica): Generator<Buffer, undefined> {
  const out = new RecordWriter();
  for (const store of replica.stores())
    if (store instanceof CacheStore) for (const _ of store.writeUses(out)) yield out.take();
  if (out.length > 0) yield out.take();
}
