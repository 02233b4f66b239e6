import type { Entry, Key } from '../../codec/entry.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { latestDeadline, MergingStore, type Siblings } from '../../replica/merging-store.js';
import type { Frozen } from '../../storage/slots.js';

/** Evictions leave the only tombstones here that the cap may take, and a flood must not leave one for each. */
const MOST_TOMBSTONES = 10_000;

/** The stamp of the last write among these that cut the session's lifetime, or 0. Each entry's `base` names its own. */
export function lastCut(entries: Siblings): number {
  let cut = 0;
  for (const { base } of entries) if (base > cut) cut = base;
  return cut;
}

/** The values that were written with the last cut in view. The others were renewed by terms that no longer hold. */
export function sinceCut(entries: Siblings): Entry[] {
  const cut = lastCut(entries);
  const cutter = entries.find(({ base, note }) => base === cut && note !== undefined)?.origin;
  // An entry that 0.1.0 stored has no base, but does name what it replaces.
  const follows = ({ replaces = [] }: Entry): boolean =>
    replaces.some((origin, at) => at % 2 === 0 && origin === cutter && replaces[at + 1] >= cut);
  return entries.filter(
    (entry) => entry.value !== undefined && (entry.base === cut || (!entry.base && follows(entry))),
  );
}

/** When a session with these entries ends. With no value since the last cut, it has. */
export function sessionDeadline(entries: Siblings): number {
  if (entries.length === 1) return entries[0].deadline;
  const values = sinceCut(entries);
  return values.length > 0 ? latestDeadline(values) : 1;
}

/** Until when the entry must be held. A note says that itself: its deadline is that of the cut session. */
export function heldUntil({ note, deadline }: Entry): number {
  const until = note && new ValueDecoder().mutable(note);
  return Number.isSafeInteger(until) ? (until as number) : deadline;
}

/** Merging rows whose deadline can also be moved forward. A note of that outlasts the row, to end late renewals. */
export class SessionStore extends MergingStore {
  /** The sessions with concurrent entries. Only these can end before their row does, by the entry that won. */
  readonly contested = new Set<Key>();

  override get overflowing(): boolean {
    return false;
  }

  protected override get maxTombstones(): number {
    return Math.min(super.maxTombstones, MOST_TOMBSTONES);
  }

  protected override deadlineOf(siblings: Siblings): number {
    return this.isRow(siblings) ? sessionDeadline(siblings) : Math.max(...(siblings as Siblings).map(heldUntil));
  }

  protected override hold(found: number, key: Key, siblings: Siblings | undefined): number {
    if (siblings && siblings.length > 1 && siblings.filter(({ value }) => value).length > 1) this.contested.add(key);
    else if (this.contested.size > 0) this.contested.delete(key);
    return super.hold(found, key, siblings);
  }

  protected override leaving(slot: number): void {
    if (this.contested.size > 0) this.contested.delete(this.slots.keyAt(slot));
    super.leaving(slot);
  }

  protected override retain(kept: readonly number[]): Frozen {
    const before = super.retain(kept);
    for (const key of this.contested) if (this.rows.get(key) === undefined) this.contested.delete(key);
    return before;
  }

  protected override isOutsideCap(siblings: Siblings): boolean {
    return siblings.some(({ final, note }) => final || note !== undefined);
  }

  protected override outlastsRow(entry: Entry): boolean {
    return entry.note !== undefined;
  }
}
