import { createHash } from 'node:crypto';
import { KIB, MAX_DEPTH } from '../base/limits.js';
import type { Key } from '../codec/entry.js';
import { isEphemeral, timeOf } from '../codec/lifetime.js';
import type { Store } from '../replica/store.js';
import { Digest } from './digest.js';
import { bytesOf, Largest } from './largest.js';
import type { Browse, Browsed, RowPreview } from './protocol.js';
import type { RowValues } from './rows.js';

/** Slots that one request looks at, so that a search which finds nothing takes a few milliseconds at a time. */
const SLOTS_PER_REQUEST = 16_384;
/** The same, where each row is weighed or its key hashed. */
const SLOW_SLOTS_PER_REQUEST = 2048;
const MAX_SHOWN_BYTES = 2 * KIB;
/** A reply is a value too, and its own levels count towards the limit. */
const MAX_SHOWN_DEPTH = MAX_DEPTH - 10;

/** Names a secret key without giving it away. A link finds its row by this, so no two may share it. */
export function hashOf(key: Key): string {
  return createHash('sha256').update(String(key)).digest('hex').slice(0, 16);
}

function isDeeper(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  const parts = value instanceof Map ? [...value].flat() : value instanceof Set ? [...value] : Object.values(value);
  return depth === 0 || parts.some((part) => isDeeper(part, depth - 1));
}

/** A stretch of a table's rows, by their slots. The member keeps nothing between two requests. */
export function browse(store: Store, values: RowValues, now: number, request: Browse): Browsed {
  const { from = 0, limit, prefix = '', keys, hash, largest } = request;
  const { head, slotCount: end } = store;
  const preview = (key: Key): RowPreview => {
    const entries = store.entriesOf(key);
    const bytes = entries.reduce((sum, { value }) => sum + (value?.length ?? 0), 0);
    const writes = new Digest();
    for (const { origin, stamp } of entries) writes.add(origin, stamp);
    const deadline = store.deadlineAt(store.rows.get(key) as number);
    const value = bytes > MAX_SHOWN_BYTES ? undefined : values.valueOf({ head, entries });
    return {
      key,
      bytes,
      version: writes.value,
      leftMs: timeOf(deadline) === 0 ? undefined : deadline - now,
      isEphemeral: isEphemeral(deadline),
      value: isDeeper(value, MAX_SHOWN_DEPTH) ? undefined : value,
    };
  };
  if (keys) return { rows: keys.filter((key) => store.slotOf(key) >= 0).map(preview), next: end, end };

  const stop = Math.min(end, from + (largest || hash ? SLOW_SLOTS_PER_REQUEST : SLOTS_PER_REQUEST));
  const first: Key[] = [];
  const top = new Largest<Key>(limit);
  let next = from;
  for (; next < stop && first.length < limit; next++) {
    const key = store.rowKeyAt(next);
    if (key === undefined || !String(key).startsWith(prefix) || (hash && hashOf(key) !== hash)) continue;
    if (largest) top.add(bytesOf({ head, entries: store.entriesOf(key) }), key);
    else first.push(key);
  }
  return { rows: (largest ? top.kept.map(({ item }) => item) : first).map(preview), next, end };
}
