import { malformed } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { type Entry, type Key, NO_MARKS, type TableHead } from '../codec/entry.js';
import { RecordWriter, readRecords } from '../codec/records.js';
import { CHUNK_BYTES } from './protocol.js';

// Rows travel between a client and a member as a stream of frames, cut into chunks anywhere, since a row may be larger
// than a request. A frame is the length of its records (four bytes), its kind (one byte), and records as a dump has
// them. It holds whole rows.

/** In the order of their codes. All but the first tell of changes, and `previous` comes just before its `set`. */
const FRAME_KINDS = ['rows', 'set', 'previous', 'delete', 'expire'] as const;
export type FrameKind = (typeof FRAME_KINDS)[number];

export interface Frame {
  readonly kind: FrameKind;
  readonly records: Buffer;
}

/** Every entry of one key. With none, it only says that there is such a table. */
export interface StoredRow {
  readonly head: TableHead;
  readonly entries: readonly Entry[];
}

const HEADER_BYTES = 5;
const MAX_FRAME_BYTES = 256 * MIB;
const MAX_FRAME_RECORDS = 100_000;

export function writeRow(out: RecordWriter, { head, entries }: StoredRow): void {
  if (entries.length === 0) out.marks(head, NO_MARKS);
  for (const entry of entries) out.entry(head, entry);
}

export function rowsIn({ records }: Frame): StoredRow[] {
  const rows: { head: TableHead; entries: Entry[] }[] = [];
  let count = 0;
  const counted = (): void => {
    if (++count > MAX_FRAME_RECORDS) throw malformed('a frame has too many records');
  };
  readRecords(records, {
    marks: (head) => {
      counted();
      rows.push({ head, entries: [] });
    },
    entry: (head, entry) => {
      counted();
      const last = rows.at(-1);
      if (last?.head === head && last.entries[0]?.key === entry.key) last.entries.push(entry);
      else rows.push({ head, entries: [entry] });
    },
  });
  return rows;
}

export class FrameWriter {
  readonly #records = new RecordWriter();
  #kind: FrameKind = 'rows';
  #lastKey: Key | undefined;
  #parts: Buffer[] = [];
  #bytes = 0;

  get length(): number {
    return this.#bytes + this.#records.length;
  }

  get full(): boolean {
    return this.length >= CHUNK_BYTES;
  }

  add(row: StoredRow, kind: FrameKind = 'rows'): void {
    const key = row.entries[0]?.key;
    // Side by side in one frame, two rows of a key would be read as one.
    if (kind !== this.#kind || key === this.#lastKey || this.#records.full) this.#endFrame();
    this.#kind = kind;
    this.#lastKey = key;
    writeRow(this.#records, row);
  }

  takeChunk(): Buffer {
    this.#endFrame();
    const all = this.#parts.length === 1 ? this.#parts[0] : Buffer.concat(this.#parts);
    this.#parts = all.length > CHUNK_BYTES ? [all.subarray(CHUNK_BYTES)] : [];
    this.#bytes = Math.max(0, all.length - CHUNK_BYTES);
    return all.subarray(0, CHUNK_BYTES);
  }

  #endFrame(): void {
    if (this.#records.length === 0) return;
    const records = this.#records.take();
    const header = Buffer.alloc(HEADER_BYTES);
    header.writeUInt32LE(records.length);
    header[4] = FRAME_KINDS.indexOf(this.#kind);
    this.#parts.push(header, records);
    this.#bytes += HEADER_BYTES + records.length;
  }
}

export class FrameReader {
  #parts: Buffer[] = [];
  #bytes = 0;
  #wanted = HEADER_BYTES;

  /** No frame is unfinished. */
  get whole(): boolean {
    return this.#bytes === 0;
  }

  /** Returns the frames that this chunk completes. */
  push(chunk: Buffer): Frame[] {
    if (chunk.length > 0) this.#parts.push(chunk);
    this.#bytes += chunk.length;
    if (this.#bytes < this.#wanted) return [];
    const frames: Frame[] = [];
    let rest = Buffer.concat(this.#parts);
    for (this.#wanted = HEADER_BYTES; rest.length >= HEADER_BYTES; this.#wanted = HEADER_BYTES) {
      const kind = FRAME_KINDS[rest[4]];
      this.#wanted += rest.readUInt32LE(0);
      if (!kind || this.#wanted === HEADER_BYTES || this.#wanted > MAX_FRAME_BYTES)
        throw malformed('a frame is of an unknown kind, empty or too large');
      if (rest.length < this.#wanted) break;
      frames.push({ kind, records: rest.subarray(HEADER_BYTES, this.#wanted) });
      rest = rest.subarray(this.#wanted);
    }
    this.#parts = [rest];
    this.#bytes = rest.length;
    return frames;
  }
}
