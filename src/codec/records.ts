import { malformed } from '../base/error.js';
import { MAX_KEY_BYTES, MAX_NAME_LENGTH } from '../base/limits.js';
import { ByteReader } from './byte-reader.js';
import { ByteWriter } from './byte-writer.js';
import {
  DEFAULT_TYPE,
  type Entry,
  type Key,
  type Marks,
  plainEntry,
  TABLE_FORMATS,
  TABLE_TYPES,
  type TableHead,
} from './entry.js';
import { readKey } from './key.js';
import { RawEntry } from './raw-entry.js';

// A record begins with one byte. Below 0x80 it is an entry, and its bits say which fields follow.
const HAS_VALUE = 1;
const HAS_DEADLINE = 2;
const HAS_ORIGIN = 4;
const HAS_BASE = 8;
const HAS_RANK = 16;
const HAS_REPLACES = 32;
/** With no value, the tombstone is final. With one, the entry is a tombstone and the value is its note. */
const IS_SPECIAL = 64;
/** What a {@link RawEntry} can say. */
const PLAIN = HAS_VALUE | HAS_DEADLINE | HAS_ORIGIN | HAS_BASE;
const TABLE = 0x80;
const MARKS = 0x81;
const DROP = 0x82;
const SEEN = 0x83;
const CLOCK = 0x84;

/** A run of records is cut before it grows longer, so that it usually fits one frame of a link. */
const RUN_BYTES = 60 * 1024;

/** Rows are read this many ahead of the one that a sink is given, so that it can look them up together. */
const AHEAD = 32;
/** Each call of {@link readRecords} takes one list, and gives it back. */
const RAW_LISTS: RawEntry[][] = [];

export const STAMPS_PER_MS = 2048;
/** The year 2105. Later stamps are refused, which leaves every clock room to count on. */
export const MAX_STAMP = Date.UTC(2105, 0) * STAMPS_PER_MS;

/** What can be said about tables, on a link or in a file. */
export interface RecordSink {
  entry(table: TableHead, entry: Entry): void;
  marks(table: TableHead, marks: Readonly<Marks>): void;
  /** That entry is dead, and is to be dropped if it is still held. */
  drop(table: TableHead, key: Key, stamp: number, origin: number): void;
  seen(origin: number, stamp: number): void;
  clock(stamp: number): void;
  /** Is offered a plain table's rows first. Returns false to get one as an entry. */
  raw?(table: TableHead, entry: RawEntry): boolean;
}

/** Builds runs of records. Each run stands alone. */
export class RecordWriter implements RecordSink {
  readonly #out = new ByteWriter();
  #table: TableHead | undefined;
  #origin = 0;
  /** Of the last value. The next is taken to be as long. */
  #lastBytes = 0;

  get length(): number {
    return this.#out.length;
  }

  get full(): boolean {
    return this.#out.length + this.#lastBytes >= RUN_BYTES;
  }

  /** Ends the run. */
  take(): Buffer {
    return Buffer.from(this.lend());
  }

  /** The same with no copy. The bytes are good until the next record. */
  lend(): Buffer {
    const run = this.#out.written();
    this.#table = undefined;
    this.#origin = this.#lastBytes = 0;
    this.#out.truncate(0);
    return run;
  }

  /** Says which table the next records are about. */
  table(table: TableHead): void {
    if (table === this.#table) return;
    this.#table = table;
    this.#out.byte(TABLE);
    const { code, isBounded } = TABLE_FORMATS[table.type];
    this.#out.byte(code);
    this.#out.text(table.name);
    if (!isBounded) return;
    this.#out.double(table.max);
    this.#out.double(table.maxBytes);
  }

  entry(table: TableHead, entry: Entry): void {
    this.table(table);
    const out = this.#out;
    const { deadline, origin, base, tags, note } = entry;
    const replaces = tags ? tags.flatMap((tag) => [tag, 0]) : entry.replaces;
    const value = entry.value ?? note;
    const newOrigin = origin !== this.#origin;
    const touch = entry.rankStamp !== entry.stamp;
    this.#origin = origin;
    out.byte(
      (value === undefined ? 0 : HAS_VALUE) |
        (deadline === 0 ? 0 : HAS_DEADLINE) |
        (newOrigin ? HAS_ORIGIN : 0) |
        (base === 0 ? 0 : HAS_BASE) |
        (touch ? HAS_RANK : 0) |
        (replaces ? HAS_REPLACES : 0) |
        (entry.final || note !== undefined ? IS_SPECIAL : 0),
    );
    this.#key(entry.key);
    out.double(entry.stamp);
    if (newOrigin) out.double(origin);
    if (deadline !== 0) out.double(deadline);
    if (base !== 0) out.double(base);
    if (touch) {
      out.double(entry.rankStamp);
      out.double(entry.rankOrigin);
    }
    if (replaces) {
      out.varint(replaces.length / 2);
      for (const number of replaces) out.double(number);
    }
    if (value !== undefined) out.encoded(value, 'latin1');
    this.#lastBytes = value?.length ?? 0;
  }

  raw(table: TableHead, { source, keyAt, keyEnd, valueAt, valueEnd, stamp, origin, deadline, base }: RawEntry): true {
    this.table(table);
    const out = this.#out;
    const newOrigin = origin !== this.#origin;
    this.#origin = origin;
    out.byte(
      HAS_VALUE | (deadline === 0 ? 0 : HAS_DEADLINE) | (newOrigin ? HAS_ORIGIN : 0) | (base === 0 ? 0 : HAS_BASE),
    );
    out.part(source, keyAt, keyEnd);
    out.double(stamp);
    if (newOrigin) out.double(origin);
    if (deadline !== 0) out.double(deadline);
    if (base !== 0) out.double(base);
    out.part(source, valueAt, valueEnd);
    this.#lastBytes = valueEnd - valueAt;
    return true;
  }

  marks(table: TableHead, { floor, dropped, forgotten, swept }: Readonly<Marks>): void {
    this.table(table);
    this.#numbers(MARKS, floor, dropped, forgotten, swept);
  }

  drop(table: TableHead, key: Key, stamp: number, origin: number): void {
    this.table(table);
    this.#numbers(DROP, stamp, origin);
    this.#key(key);
  }

  seen(origin: number, stamp: number): void {
    this.#numbers(SEEN, origin, stamp);
  }

  clock(stamp: number): void {
    this.#numbers(CLOCK, stamp);
  }

  #key(key: Key): void {
    if (typeof key === 'string') this.#out.text(key);
    else this.#out.number(key);
  }

  #numbers(kind: number, ...numbers: number[]): void {
    this.#out.byte(kind);
    for (const number of numbers) this.#out.double(number);
  }
}

/**
 * Hands each record of a run to `sink`. A kind of record that the sink does not take is malformed. The values of a run
 * that `wasChecked` are not gone through again.
 */
export function readRecords(run: Buffer, sink: Partial<RecordSink>, wasChecked = false): void {
  const reader = new ByteReader(run);
  const raws = RAW_LISTS.pop() ?? Array.from({ length: AHEAD }, () => new RawEntry());
  let waiting = 0;
  let table: TableHead | undefined;
  let format = TABLE_FORMATS[DEFAULT_TYPE];
  let origin = 0;
  while (!reader.done) {
    const kind = reader.byte();
    let entry: Entry | undefined;
    if (kind < TABLE && table && sink.entry) {
      const raw = raws[waiting];
      const isPlain = readStart(reader, kind, origin, raw);
      origin = raw.origin;
      if (isPlain && format.hasRawRows && sink.raw) {
        reader.skipPacked(wasChecked);
        raw.valueEnd = reader.at;
        if (++waiting < AHEAD) continue;
      } else {
        entry = readRest(reader, kind, raw, format.isBounded, wasChecked);
      }
    }
    if (waiting > 0) offer(sink as RecordSink, table as TableHead, raws, waiting);
    waiting = 0;
    if (kind < TABLE && table && sink.entry) {
      if (entry) sink.entry(table, entry);
    } else if (kind === TABLE) {
      table = readTable(reader);
      format = TABLE_FORMATS[table.type];
    } else if (kind === MARKS && table && sink.marks) {
      sink.marks(table, {
        floor: readStamp(reader),
        dropped: readStamp(reader),
        forgotten: readStamp(reader),
        swept: reader.whole(),
      });
    } else if (kind === DROP && table && sink.drop) {
      const stamp = readStamp(reader);
      const writer = reader.whole();
      sink.drop(table, reader.key(), stamp, writer);
    } else if (kind === SEEN && sink.seen) {
      sink.seen(reader.whole(), readStamp(reader));
    } else if (kind === CLOCK && sink.clock) {
      sink.clock(readStamp(reader));
    } else {
      throw malformed('a record is unknown or out of place');
    }
  }
  if (waiting > 0) offer(sink as RecordSink, table as TableHead, raws, waiting);
  RAW_LISTS.push(raws);
}

function offer(sink: RecordSink, table: TableHead, raws: readonly RawEntry[], count: number): void {
  for (let at = 0; at < count; at++) raws[at].next = at + 1 < count ? raws[at + 1] : undefined;
  for (let at = 0; at < count; at++) {
    const raw = raws[at];
    if (!sink.raw?.(table, raw)) {
      const key = readKey(raw.source.bytes, raw.keyAt);
      sink.entry(table, plainEntry(key, raw.packed(), raw.deadline, raw.stamp, raw.origin, raw.base));
    }
    raw.release();
  }
}

export function readStamp(reader: ByteReader): number {
  const stamp = reader.whole();
  if (stamp > MAX_STAMP) throw malformed('a stamp is out of range');
  return stamp;
}

function readTable(reader: ByteReader): TableHead {
  const type = TABLE_TYPES[reader.byte()];
  const name = reader.text();
  if (type === undefined || name === '' || name.length > MAX_NAME_LENGTH)
    throw malformed('a table has a bad type or name');
  const bounded = TABLE_FORMATS[type].isBounded;
  return { name, type, max: bounded ? reader.whole() : 0, maxBytes: bounded ? reader.whole() : 0 };
}

/** Reads the fields that every entry begins with. Returns whether a {@link RawEntry} can say all of it. */
function readStart(reader: ByteReader, flags: number, lastOrigin: number, raw: RawEntry): boolean {
  raw.source = reader.space;
  raw.isHashed = false;
  raw.keyAt = reader.at;
  const isCanonical = reader.skipKey();
  raw.keyEnd = reader.at;
  raw.stamp = readStamp(reader);
  raw.origin = flags & HAS_ORIGIN ? reader.whole() : lastOrigin;
  raw.deadline = flags & HAS_DEADLINE ? reader.whole() : 0;
  raw.base = flags & HAS_BASE ? readStamp(reader) : 0;
  raw.valueAt = reader.at;
  if (raw.origin === 0 || raw.stamp === 0) throw malformed('an entry contradicts itself');
  return isCanonical && (flags & ~PLAIN) === 0 && (flags & HAS_VALUE) !== 0;
}

function readRest(reader: ByteReader, flags: number, raw: RawEntry, hasTags = false, wasChecked = false): Entry {
  const { source, keyAt, stamp, origin, deadline, base } = raw;
  const key = readKey(source.bytes, keyAt);
  raw.release();
  const rankStamp = flags & HAS_RANK ? readStamp(reader) : stamp;
  const rankOrigin = flags & HAS_RANK ? reader.whole() : origin;
  const pairs = flags & HAS_REPLACES ? readPairs(reader) : undefined;
  const tags = hasTags ? pairs?.filter((_, at) => at % 2 === 0) : undefined;
  const replaces = hasTags ? undefined : pairs;
  const packed = flags & HAS_VALUE ? reader.packed(wasChecked) : undefined;
  const special = (flags & IS_SPECIAL) !== 0;
  const value = special ? undefined : packed;
  const note = special ? packed : undefined;
  const final = special && packed === undefined;
  if (flags & HAS_RANK && !(rankStamp > 0 && rankStamp < stamp)) throw malformed('an entry contradicts itself');
  if (typeof key === 'string' && key.length > MAX_KEY_BYTES) throw malformed('a key is too long');
  return { key, value, deadline, stamp, origin, rankStamp, rankOrigin, base, tags, replaces, final, note };
}

/** A tag is written as a pair too, with the stamp 0. */
function readPairs(reader: ByteReader): number[] {
  const pairs: number[] = [];
  for (let left = reader.varint(); left > 0; left--) pairs.push(reader.whole(), readStamp(reader));
  return pairs;
}
