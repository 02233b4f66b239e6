import type { Entry, Key, Marks, TableHead } from '../codec/entry.js';
import type { RawEntry } from '../codec/raw-entry.js';

/** The origin of a drop of every row that was due by a time, which stands in place of the stamp. */
export const ALL_DUE = 0;

/** Hears of every change to a replica, in order, so as to keep it on disk. */
export interface Journal {
  entry(table: TableHead, entry: Entry): void;
  /** Only copies it, and runs no other code, which could fill `entry` again. {@link changed} must follow. */
  raw(table: TableHead, entry: RawEntry): void;
  changed(): void;
  /** The entry left with nothing in its place. */
  drop(table: TableHead, key: Key, stamp: number, origin: number): void;
  /** The table is new, or its head or marks changed. */
  marked(table: { readonly head: TableHead; readonly marks: Readonly<Marks> }): void;
  seen(origin: number, stamp: number): void;
  /** The changes of `work` are kept or lost whole. */
  together(work: () => void): void;
  /** Hands what it has heard to the operating system, before a peer is told of it. */
  commit(): void;
}
