import { type Entry, headOf, type Key, type Packed, plainEntry } from '../../codec/entry.js';
import { timeOf } from '../../codec/lifetime.js';
import { RecordWriter, STAMPS_PER_MS } from '../../codec/records.js';
import type { Replica } from '../../replica/replica.js';
import { CALL_BYTES, FULL_BYTES, rowId } from './calls.js';

/** What is held of the key. It may be a tombstone, or past its deadline. */
export function entryOf(replica: Replica, table: string, key: Key): Entry | undefined {
  return replica.find('table', table)?.entriesOf(key)[0];
}

/** Of a table that is known to be small. */
export function rowsOf(replica: Replica, table: string): [Key, Packed][] {
  const rows: [Key, Packed][] = [];
  const scan = replica.find('table', table)?.scan(0, true, ({ key, value }) => {
    rows.push([key, value as Packed]);
    return false;
  });
  Array.from(scan ?? []);
  return rows;
}

/** Whether a write that was decided long ago may have been overtaken by a delete that has left no trace. */
export function mayBeOutdated(replica: Replica, table: string, { key, rankStamp }: Entry): boolean {
  const isOld = rankStamp / STAMPS_PER_MS < replica.runtime.now() - replica.settings.tombstoneMs;
  return isOld && !entryOf(replica, table, key) && (replica.find('table', table)?.marks.forgotten ?? 0) >= rankStamp;
}

/** The effects of one entry of the log as it is decided, and the tables as they will then be. */
export class WriteSet {
  /** Counts every write, where a row that is written again keeps only its last. */
  writes = 0;
  /** Of the calls, their effects and their answers. */
  bytes = 0;
  /** That of the last write. */
  stamp = 0;
  /** The last of the leader's own plain writes that was read. A caller shows its answer only once it has that. */
  written = 0;
  readonly #replica: Replica;
  readonly #origin: number;
  readonly #effects = new Map<string, { readonly table: string; readonly entry: Entry }>();

  /** `origin` is the group's. */
  constructor(replica: Replica, origin: number) {
    this.#replica = replica;
    this.#origin = origin;
  }

  get isFull(): boolean {
    return this.bytes >= FULL_BYTES;
  }

  encode(): Buffer {
    const out = new RecordWriter();
    let head = headOf('');
    for (const { table, entry } of this.#effects.values()) {
      if (table !== head.name) head = headOf(table);
      out.entry(head, entry);
    }
    return out.take();
  }

  /** A row that can be read. */
  read(table: string, key: Key): Entry | undefined {
    const entry = this.#entry(table, key);
    if (entry?.origin === this.#replica.origin) this.written = Math.max(this.written, entry.stamp);
    const isLive = entry?.value !== undefined && (entry.deadline === 0 || entry.deadline > this.#replica.runtime.now());
    return isLive ? entry : undefined;
  }

  checkRoom(table: string, rows: number): void {
    this.#replica.find('table', table)?.checkRoom(this.#effects.size + rows);
  }

  /** It outranks all that this node has seen, unless it is to rank as an earlier write. */
  write(table: string, key: Key, value: Packed | undefined, deadline: number, rank?: Entry): void {
    const before = this.#entry(table, key);
    if (!before) this.checkRoom(table, 1);
    this.stamp = this.#replica.clock.next();
    const base = (rank ? rank.base : before?.rankStamp) ?? 0;
    const until = value === undefined ? timeOf(deadline) : deadline;
    const entry = plainEntry(key, value, until, this.stamp, this.#origin, base, rank?.rankStamp, rank?.rankOrigin);
    this.#effects.set(rowId(table, key), { table, entry });
    this.writes++;
    this.bytes += CALL_BYTES + 3 * String(key).length + (value?.length ?? 0);
  }

  #entry(table: string, key: Key): Entry | undefined {
    return this.#effects.get(rowId(table, key))?.entry ?? entryOf(this.#replica, table, key);
  }
}
