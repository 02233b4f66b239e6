import { KIB } from '../base/limits.js';
import type { Key } from '../codec/entry.js';
import type { Store } from '../replica/store.js';
import type { Browsed, Request, RowPreview } from './protocol.js';
import type { RowValues } from './rows.js';

/** Slots that one request looks at, so that a search which finds nothing takes a few milliseconds at a time. */
const SLOTS_PER_REQUEST = 16_384;
const MAX_SHOWN_BYTES = 2 * KIB;

/** A stretch of a table's rows, by their slots. The member keeps nothing between two requests. */
export function browse(store: Store, values: RowValues, now: number, request: Request<'browse'>): Browsed {
  const { from = 0, limit, prefix = '', keys } = request;
  const preview = (key: Key): RowPreview => {
    const entries = store.entriesOf(key);
    const bytes = entries.reduce((sum, { value }) => sum + (value?.length ?? 0), 0);
    const deadline = store.deadlineAt(store.rows.get(key) as number);
    const value = bytes > MAX_SHOWN_BYTES ? undefined : values.valueOf({ head: store.head, entries });
    return { key, bytes, leftMs: deadline === 0 ? undefined : deadline - now, value };
  };
  const end = store.slotCount;
  if (keys) return { rows: keys.filter((key) => store.slotOf(key) >= 0).map(preview), next: end, end };
  const rows: RowPreview[] = [];
  let next = from;
  for (; next < Math.min(end, from + SLOTS_PER_REQUEST) && rows.length < limit; next++) {
    const key = store.rowKeyAt(next);
    if (key !== undefined && String(key).startsWith(prefix)) rows.push(preview(key));
  }
  return { rows, next, end };
}
