export type Key = string | number;

/**
 * An encoded value, one character to a byte. A string and not a Buffer: it is immutable, costs 16 bytes of overhead
 * where a Buffer costs about 100, and the text in a decoded row can be a slice of it.
 */
export type Packed = string;

/** In the order of their codes in the formats. */
export const TABLE_TYPES = ['table', 'cache', 'sessions', 'counters', 'documents'] as const;
export type TableType = (typeof TABLE_TYPES)[number];

/** What travels with a table's rows. */
export interface TableHead {
  readonly name: string;
  readonly type: TableType;
  /** A cache's bounds, for nodes that have not opened it. 0 is no bound. */
  readonly max: number;
  readonly maxBytes: number;
}

/** One write. `origin` and `stamp` together name it. */
export interface Entry {
  readonly key: Key;
  /** Absent in a tombstone. */
  readonly value: Packed | undefined;
  /** Epoch milliseconds, or 0 for none. A tombstone lasts at least until then. */
  readonly deadline: number;
  readonly stamp: number;
  readonly origin: number;
  /** The write that this entry ranks as: itself, or for a touch the write that it extends. */
  readonly rankStamp: number;
  readonly rankOrigin: number;
  /**
   * The stamp of the last write by another origin that this one overwrote, directly or not. In a session, that of the
   * last cut of its lifetime. 0 for none.
   */
  readonly base: number;
  /**
   * In merging rows: origin, stamp, origin, stamp… Each origin's entries up to that stamp are replaced. In a cache:
   * tag, 0, tag, 0…, since this is the one field beside a value that 0.1.0 passes over.
   */
  readonly replaces: readonly number[] | undefined;
  /** In merging rows: a tombstone that also beats later writes. */
  readonly final: boolean;
  /** In merging rows: what a tombstone saw, for the fold. A counter's holds the totals that it deleted. */
  readonly note: Packed | undefined;
}

/** What a table remembers of the entries that it no longer holds. Each number only grows. */
export interface Marks {
  /** Entries that rank below this stamp were cleared. */
  floor: number;
  /** The stamp of the last `drop()`. */
  dropped: number;
  /** The highest stamp that left with nothing in its place. */
  forgotten: number;
  /** The highest deadline that was swept. Lacking a row due by then does not prove that it was deleted. */
  swept: number;
}

export const NO_MARKS: Readonly<Marks> = { floor: 0, dropped: 0, forgotten: 0, swept: 0 };
