import { KIB } from '../base/limits.js';
import type { Steps } from '../base/runtime.js';
import { RecordWriter } from '../codec/records.js';
import { DroppedTable } from '../replica/dropped-table.js';
import type { Replica } from '../replica/replica.js';
import { VersionVector } from '../replica/version-vector.js';

/** A replica's whole state, while it goes on changing: `seen` from before the scan, each table's marks from after it. */
export function* snapshotRecords(replica: Replica, out: RecordWriter): Steps {
  const seen = new VersionVector(replica.seen);
  for (const table of replica.tables()) {
    if (!(table instanceof DroppedTable)) yield* table.writeTo(0, new VersionVector(), out, true);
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

/** What an entry takes in a file beside its key and value, on the high side. */
const ENTRY_BYTES = 48;
const KEY_SAMPLES = 8;
const MARGIN_BYTES = 64 * KIB;

function snapshotBytes(replica: Replica): number {
  let bytes = 0;
  for (const store of replica.stores()) {
    let [keys, keyBytes] = [0, 0];
    for (const key of store.rows.keys()) {
      keyBytes += Buffer.byteLength(String(key));
      if (++keys === KEY_SAMPLES) break;
    }
    bytes += store.bytes + (store.rows.size + store.tombstones) * (ENTRY_BYTES + keyBytes / (keys || 1));
  }
  return 1.1 * bytes + MARGIN_BYTES;
}

/** Keeps the log from taking the space that the snapshot to replace it needs. On a full disk none could be written. */
export class FreeSpace {
  readonly #replica: Replica;
  readonly #freeBytes: () => number;
  #untilCheck = 0;
  /** What the log may still take. Below 0 if no snapshot fits. */
  #spare = -1;

  constructor(replica: Replica, freeBytes: () => number) {
    this.#replica = replica;
    this.#freeBytes = freeBytes;
  }

  /** `'low'` asks for a compaction. With `'none'` the block must not be appended. `stored` is what the files hold now. */
  for(blockBytes: number, stored: number, isCompacting: boolean): 'enough' | 'low' | 'none' {
    // A snapshot's draft has taken some of the space that was kept for it, so to measure now would give the rest away.
    if (isCompacting && this.#spare >= 0) {
      this.#untilCheck = 0;
      if (blockBytes > this.#spare) return 'none';
      this.#spare -= blockBytes;
      return 'enough';
    }
    this.#spare -= blockBytes;
    this.#untilCheck -= blockBytes;
    if (this.#untilCheck > 0) return 'enough';
    const needed = snapshotBytes(this.#replica);
    const spare = this.#freeBytes() - needed;
    this.#spare = spare - blockBytes;
    this.#untilCheck = Math.min(Math.abs(spare) / 4, this.#replica.settings.compactAfterBytes);
    // A snapshot that does not fit, or would free nothing, is no reason to stop the log.
    if (spare < 0 || stored <= needed) return 'enough';
    return blockBytes > spare ? 'none' : stored > Math.max(spare, 2 * needed) ? 'low' : 'enough';
  }
}
