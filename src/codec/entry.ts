export type Key = string | number;

export function isKey(key: unknown): key is Key {
  return typeof key === 'string' || Number.isFinite(key);
}

/**
 * An encoded value, one character to a byte. A string and not a Buffer: it is immutable, costs 16 bytes of overhead
 * where a Buffer costs about 100, and the text in a decoded row can be a slice of it.
 */
export type Packed = string;

/** How the records of a type of table are written. */
interface TableFormat {
  readonly code: number;
  /** Its rows may pass between links, files and pages as bytes. */
  readonly hasRawRows?: true;
  /** Its head has `max` and `maxBytes`, and its entries have `tags` in place of `replaces`. */
  readonly isBounded?: true;
}

export type TableType = 'table' | 'cache' | 'sessions' | 'counters' | 'documents';

export const TABLE_FORMATS: Readonly<Record<TableType, TableFormat>> = {
  table: { code: 0, hasRawRows: true },
  cache: { code: 1, isBounded: true },
  sessions: { code: 2 },
  counters: { code: 3 },
  documents: { code: 4 },
};

/** In the order of their codes. */
export const TABLE_TYPES = Object.keys(TABLE_FORMATS) as readonly TableType[];
/** The type of a table that nobody gave one. */
export const DEFAULT_TYPE: TableType = 'table';

/** What travels with a table's rows. */
export interface TableHead {
  readonly name: string;
  readonly type: TableType;
  /** A cache's bounds, for nodes that have not opened it. 0 is no bound. */
  readonly max: number;
  readonly maxBytes: number;
}

/** The head of a table whose bounds, if it has any, are not known here. */
export function headOf(name: string, type: TableType = DEFAULT_TYPE): TableHead {
  return { name, type, max: 0, maxBytes: 0 };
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
   * The stamp of the last write by another origin that this one overwrote, directly or not, or 0. Merging rows name
   * those in `replaces`, so their types may keep a stamp of their own here.
   */
  readonly base: number;
  /** In a cache: the numbers of the row's tags. */
  readonly tags: readonly number[] | undefined;
  /** In merging rows: origin, stamp, origin, stamp… Each origin's entries up to that stamp are replaced. */
  readonly replaces: readonly number[] | undefined;
  /** In merging rows: a tombstone that also beats later writes. */
  readonly final: boolean;
  /** In merging rows: what a tombstone saw, in a form that its type gives it. */
  readonly note: Packed | undefined;
}

export function plainEntry(
  key: Key,
  value: Packed | undefined,
  deadline: number,
  stamp: number,
  origin: number,
  base = 0,
  rankStamp = stamp,
  rankOrigin = origin,
): Entry {
  return {
    key,
    value,
    deadline,
    stamp,
    origin,
    rankStamp,
    rankOrigin,
    base,
    tags: undefined,
    replaces: undefined,
    final: false,
    note: undefined,
  };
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
