import { TablemeshError } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import type { TableType } from '../codec/entry.js';
import { DESCRIPTORS } from './descriptors.js';

/** Locks, leases, placements and the like. A cache that dumps leave out is the user's, and safe to lose. */
export function isOwnState({ name, type }: { name: string; type?: TableType }): boolean {
  return name.startsWith(RESERVED_LIVE) && !(type && DESCRIPTORS[type].evicts);
}

/** For a table that a user has named. With no `type`, it refuses every table that dumps leave out. */
export function checkWritable(name: string, type?: TableType): void {
  if (!isOwnState({ name, type })) return;
  throw new TablemeshError('REJECTED', `${JSON.stringify(name)} describes running nodes, and only they write to it.`);
}
