import type { Entry, Packed } from '../../codec/entry.js';
import type { Siblings } from '../../replica/merging-store.js';
import type { RowReader } from '../descriptor.js';

// A counter's entry is a share, in its value, or a delete, with the cuts that it made in its note.

/** One origin's part of a counter. `epoch` names one stretch of its counting, which a delete or a deadline ends. */
export type Share = [epoch: number, added: number, restored: number | null];
/** What a delete saw of a share. A later entry of that share counts only what it added since. */
export type Cut = [origin: number, epoch: number, stamp: number, added: number];

function isShare(value: unknown): value is Share {
  return Array.isArray(value) && [value[0], value[1], value[2] === null ? 0 : value[2]].every(Number.isFinite);
}

function isCut(value: unknown): value is Cut {
  return Array.isArray(value) && value.length >= 4 && value.slice(0, 4).every(Number.isFinite);
}

export function byStamp(one: Cut, other: Cut): number {
  return one[2] - other[2];
}

/** Whether a delete was made by a node that had missed some earlier writes. Its `base` says so. */
export function wasMadeAcrossGap({ base }: Entry): boolean {
  return base !== 0;
}

/** The shares whose windows have not ended. */
export function liveAmong(entries: Siblings, { now }: RowReader): Entry[] {
  return entries.filter(({ value, deadline }) => value !== undefined && (deadline === 0 || deadline > now));
}

export function shareOf({ value }: Entry, reader: RowReader): Share {
  const share = reader.decode(value as Packed);
  return isShare(share) ? share : [0, 0, null];
}

/** The oldest first. */
export function cutsIn(entries: Siblings, reader: RowReader): Cut[] {
  const cuts = entries.flatMap(({ note }) => (note === undefined ? [] : reader.decode(note)));
  return cuts.filter(isCut).sort(byStamp);
}

export function totalOf(entries: Siblings, reader: RowReader): number {
  const cuts = cutsIn(entries, reader);
  let total = 0;
  let base = { epoch: 0, restored: 0 };
  // In one order on every node, since sums of fractions depend on it.
  for (const entry of liveAmong(entries, reader).sort((one, other) => one.origin - other.origin)) {
    const [epoch, added, restored] = shareOf(entry, reader);
    const cut = cuts.findLast((seen) => seen[0] === entry.origin && seen[1] === epoch);
    total += added - (cut?.[3] ?? 0);
    if (!cut && restored !== null && epoch > base.epoch) base = { epoch, restored };
  }
  return total + base.restored;
}
