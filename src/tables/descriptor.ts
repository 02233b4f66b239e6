import { TablemeshError } from '../base/error.js';
import type { Entry, Key, Packed } from '../codec/entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { Store, StoreType } from '../replica/store.js';
import type { TableHost } from './host.js';

/** What it takes to read a row's entries away from their table. */
export interface RowReader {
  /** Epoch milliseconds. */
  readonly now: number;
  decode(packed: Packed): unknown;
}

/** How a table takes a dump's row, and gives up one that the dump lacks. */
export interface RowWriter {
  /** Returns false if the table refused it. */
  write(key: Key, entries: readonly Entry[], deadline: number): boolean;
  /** A logout lasts at least until `notBefore`. */
  delete(key: Key, notBefore?: number): void;
}

/** All that the rest of the package knows of one type of table. */
export interface Descriptor extends StoreType {
  /** A delete is for good, dumps hold it, and a whole dump's restore only adds rows. */
  readonly hasLogouts?: true;
  /** Its keys and values are credentials, and the dashboard hides them. */
  readonly isSecret?: true;
  /** The counts of a store that only some types keep, each with the name and the help of its metric. */
  readonly metrics?: { readonly [Count in keyof Store['counts']]?: readonly [name: string, help: string] };

  /** The value that an operator sees, and that an export holds. */
  read(entries: readonly Entry[], reader: RowReader): unknown;
  /** The reverse, for an import: the decoded value of each entry. Throws for what its readers could not use. */
  toStored(value: unknown): unknown[];
  /** For a restore, an import or an operator's delete. */
  writer(store: Store, host: TableHost): RowWriter;

  /** For a type whose entries can hold values and still be no row. */
  isVoid?(entries: readonly Entry[]): boolean;
  /** For a type whose values can be the same and read differently. */
  canonical?(value: never): unknown;
  /** What a row takes on the heap, for a type that keeps more there than the rows in use. */
  heapBytes?(entries: readonly Entry[]): number;
  /** Throws for a row from outside that would make its readers fail. */
  check?(entries: readonly Entry[], reader: RowReader): void;
  /** When a row of several entries ends, if that is not with the last of its values. */
  deadlineOf?(entries: readonly Entry[]): number;
  /** Whether the table may have ended that row of a dump on purpose, if it has its own way to tell. */
  mayHaveEnded?(store: Store, entries: readonly Entry[]): boolean;
}

/** The part that the types share whose last write wins. */
export const LAST_WRITE: Pick<Descriptor, 'merges' | 'read' | 'toStored' | 'writer'> = {
  merges: false,
  read: ([{ value }], { decode }) => decode(value as Packed),
  toStored: (value) => [value],
  writer: (store, { replica }) => ({
    write(key, [{ value, tags }], deadline) {
      replica.write(store as LastWriteStore, key, value, deadline, tags);
      return true;
    },
    delete: (key) => replica.write(store as LastWriteStore, key, undefined, 0),
  }),
};

export function unfitRow(message: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', message);
}
