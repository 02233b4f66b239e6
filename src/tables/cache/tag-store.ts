import { RESERVED_LIVE } from '../../base/limits.js';
import type { Entry } from '../../codec/entry.js';
import { LastWriteStore } from '../../replica/last-write-store.js';
import type { Cause } from '../../replica/store.js';

/** With a cache's name after it, the name of its {@link TagStore}. */
export const TAGS_OF = `${RESERVED_LIVE}tags:`;

/**
 * When each tag of one cache was last deleted: a row's key is the tag's number, and its stamp the time. The floor
 * counts as a delete of every tag, so nothing is forgotten when old rows make room.
 */
export class TagStore extends LastWriteStore {
  /** Gets the tag that was deleted, or `undefined` for all. */
  onDelete: ((tag: number | undefined, stamp: number) => void) | undefined;

  /** The stamp of the last delete among these tags, or 0. */
  lastDelete(tags: readonly number[]): number {
    let last = tags.length > 0 ? this.marks.floor : 0;
    for (const tag of tags) {
      const slot = this.rows.get(tag);
      if (slot !== undefined) last = Math.max(last, this.stampAt(slot));
    }
    return last;
  }

  /** Half of the rows are stamped below it. */
  get medianStamp(): number {
    return Float64Array.from(this.slots.order, (slot) => this.stampAt(slot)).sort()[this.rows.size >> 1];
  }

  /** Each row must pass through `take`, which tells of it. */
  override putRaw(): boolean {
    return false;
  }

  override raiseFloor(floor: number, dropped: number, local: boolean): void {
    const rises = floor > this.marks.floor;
    super.raiseFloor(floor, dropped, local);
    if (rises) this.onDelete?.(undefined, floor);
  }

  protected override take(found: number, entry: Entry, cause: Cause, local: boolean): number {
    const slot = super.take(found, entry, cause, local);
    if (typeof entry.key === 'number') this.onDelete?.(entry.key, entry.stamp);
    return slot;
  }
}
