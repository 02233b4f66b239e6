import type { Key, Packed } from '../codec/entry.js';
import { readKey } from '../codec/key.js';
import { RawEntry } from '../codec/raw-entry.js';
import type { Column } from '../storage/column.js';
import type { Frozen } from '../storage/slots.js';

/** A row that a clear removed. */
export interface Cleared {
  readonly key: Key;
  readonly value: Packed;
  /** It was past its deadline already. */
  readonly isDue: boolean;
}

/**
 * Hears of a clear that removed most rows of a last-write table, in place of hearing of each. The store holds the rest
 * when it is called. It must call `removed` at once or not at all, and may read the result at leisure.
 */
export type ClearObserver = (removed: () => Iterable<Cleared>, local: boolean) => void;

/** A table just before a clear. Its slots were below `end`. */
interface Before {
  readonly rows: Frozen;
  readonly end: number;
  readonly kept: readonly number[];
  readonly deadlines: Column;
  readonly now: number;
}

export function tellCleared(observers: readonly ClearObserver[], before: Before, local: boolean): void {
  const { rows, end, deadlines, now } = before;
  let readers = 1;
  function* read(): Generator<Cleared> {
    const kept = new Set(before.kept);
    const raw = new RawEntry();
    for (let slot = 0; slot < end; slot++) {
      if (kept.has(slot) || !rows.read(slot, raw)) continue;
      const isDue = (deadlines.get(slot) || Infinity) <= now;
      yield { key: readKey(raw.source.bytes, raw.keyAt), value: raw.packed(), isDue };
    }
    if (--readers === 0) rows.end();
  }
  const removed = (): Iterable<Cleared> => {
    readers++;
    return read();
  };
  for (const observer of observers) observer(removed, local);
  if (--readers === 0) rows.end();
}
