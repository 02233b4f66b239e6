import { type Key, plainEntry, type TableHead } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import { isLogout } from '../replica/merging-store.js';
import type { RowReader } from '../tables/descriptor.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import type { StoredRow } from './frames.js';

export type RowsAndValues = [batches: AsyncIterable<StoredRow[]>, values: RowValues];

/** False if it only stands for its table, is a logout, or is void. */
export function hasValue({ head, entries }: StoredRow): boolean {
  return entries.length > 0 && !isLogout(entries) && !DESCRIPTORS[head.type].isVoid?.(entries);
}

/** Turns a row's entries into the value that an operator sees, and back. */
export class RowValues {
  readonly #encoder = new ValueEncoder();
  readonly #reader: RowReader;

  /** `now` gives the time by which a part of a row may have ended. */
  constructor(now: () => number) {
    const decoder = new ValueDecoder();
    this.#reader = {
      get now() {
        return now();
      },
      decode: (packed) => decoder.mutable(packed),
    };
  }

  valueOf({ head, entries }: StoredRow): unknown {
    return DESCRIPTORS[head.type].read(entries, this.#reader);
  }

  check({ head, entries }: StoredRow): void {
    DESCRIPTORS[head.type].check?.(entries, this.#reader);
  }

  rowOf(head: TableHead, key: Key, value: unknown, deadline: number): StoredRow {
    const values = DESCRIPTORS[head.type].toStored(value).map((stored) => this.#encoder.encode(stored, head.name, key));
    return { head, entries: values.map((packed) => plainEntry(key, packed, deadline, 1, 1)) };
  }
}
