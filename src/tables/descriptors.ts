import { isDeepStrictEqual } from 'node:util';
import type { Entry, TableHead, TableType } from '../codec/entry.js';
import { latestDeadline } from '../replica/merging-store.js';
import { CACHE } from './cache/descriptor.js';
import { COUNTERS } from './counters/descriptor.js';
import type { Descriptor, RowReader } from './descriptor.js';
import { DOCUMENTS } from './documents/descriptor.js';
import { SESSIONS } from './sessions/descriptor.js';
import { TABLE } from './table/descriptor.js';

/** A new type of table is a folder beside these, a line here, and its code in `codec/entry.ts`. */
export const DESCRIPTORS: Readonly<Record<TableType, Descriptor>> = {
  table: TABLE,
  cache: CACHE,
  sessions: SESSIONS,
  counters: COUNTERS,
  documents: DOCUMENTS,
};

/** When a row ends, in epoch milliseconds, or 0 for never. */
export function deadlineOf({ head, entries }: { head: TableHead; entries: readonly Entry[] }): number {
  if (entries.length === 1) return entries[0].deadline;
  return (
    DESCRIPTORS[head.type].deadlineOf?.(entries) ?? latestDeadline(entries.filter(({ value }) => value !== undefined))
  );
}

/** Of two values that the type has read. The order of an object's fields does not count. */
export function areEqual({ type }: TableHead, one: unknown, other: unknown): boolean {
  const { canonical = (value: unknown): unknown => value } = DESCRIPTORS[type];
  return isDeepStrictEqual(canonical(one as never), canonical(other as never));
}

/** Whether two rows have the same value, whatever their stamps and deadlines. */
export function isSameValue(
  head: TableHead,
  one: readonly Entry[],
  other: readonly Entry[],
  reader: RowReader,
): boolean {
  const { merges, read } = DESCRIPTORS[head.type];
  if (!merges && one[0].value === other[0].value) return true;
  if (!merges && one[0].value?.length !== other[0].value?.length) return false;
  return areEqual(head, read(one, reader), read(other, reader));
}
