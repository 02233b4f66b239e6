import type { Entry, TableHead, TableType } from '../codec/entry.js';
import { latestDeadline } from '../replica/merging-store.js';
import { CACHE } from './cache/descriptor.js';
import { COUNTERS } from './counters/descriptor.js';
import type { Descriptor } from './descriptor.js';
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
