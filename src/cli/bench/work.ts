import { setImmediate as nextTick } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Key } from '../../codec/entry.js';
import { ValueEncoder } from '../../codec/value-encoder.js';
import { median, timed } from './measure.js';
import { makeRows, type RowSet } from './rows.js';

export interface Readable {
  size(): number | Promise<number>;
  getMany(keys: Key[]): unknown[] | Promise<unknown[]>;
}

export interface Writable {
  /** It does not wait. */
  setMany(keys: Key[], rows: unknown[], from: number, to: number): void;
  /** Waits until the replicas have every write so far. */
  settle(): Promise<unknown>;
}

/** Rows of a {@link RowSet}. Other fields may say which. */
export interface Range {
  readonly from?: number;
  readonly count: number;
  /** Of the whole table, if it holds more. */
  readonly size?: number;
}

/** What every replicated store answers in the same way. The times are in milliseconds. */
export interface Work {
  load(range: Range): Promise<void>;
  /** Until the replicas have the last. */
  write(range: Range & { readonly perTick: number }): Promise<number>;
  /** The median of writing one row and waiting for it. */
  acked(range: Range): Promise<number>;
}

/** Few, so that the rows in hand do not grow the heap of a process that is then weighed. */
const LOAD_STEP = 250;
const MAX_CHECKED = 20_000;

export function writeWork(store: Writable, rowsOf: (range: Range) => RowSet): Work {
  return {
    async load(range) {
      const { keyAt, rowAt } = rowsOf(range);
      for (let from = 0; from < range.count; from += LOAD_STEP) {
        const { keys, rows } = makeRows({ keyAt, rowAt }, from, Math.min(LOAD_STEP, range.count - from));
        store.setMany(keys, rows, 0, rows.length);
        await store.settle();
        await nextTick();
      }
    },

    write(range) {
      const { from = 0, count, perTick } = range;
      const { keys, rows } = makeRows(rowsOf(range), from, count);
      return timed(async () => {
        for (let at = 0; at < count; at += perTick) {
          store.setMany(keys, rows, at, Math.min(at + perTick, count));
          await nextTick();
        }
        await store.settle();
      });
    },

    async acked(range) {
      const { keys, rows } = makeRows(rowsOf(range), range.from ?? 0, range.count);
      const times = [];
      for (let at = 0; at < keys.length; at++) {
        const startedAt = performance.now();
        store.setMany(keys, rows, at, at + 1);
        await store.settle();
        times.push(performance.now() - startedAt);
      }
      return median(times);
    },
  };
}

/** Node 20 takes no invalid date for equal to another, so the bytes decide in the end. */
function isSame(held: unknown, row: unknown): boolean {
  const encode = (value: unknown): string => new ValueEncoder().encode(value, 'rows');
  return isDeepStrictEqual(held, row) || (held !== undefined && encode(held) === encode(row));
}

/** Throws unless the store has `size` rows, and the range, or an even sample of a long one, is right in every field. */
export async function checkRows(store: Readable, set: RowSet, { from = 0, count, size = count }: Range): Promise<void> {
  const held = await store.size();
  if (held !== size) throw new Error(`It holds ${held} rows, not ${size}.`);
  const step = Math.ceil(count / MAX_CHECKED) || 1;
  const indexes = Array.from({ length: Math.ceil(count / step) }, (_, at) => from + count - 1 - at * step);
  const rows = await store.getMany(indexes.map((index) => set.keyAt(index)));
  for (const [at, index] of indexes.entries())
    if (!isSame(rows[at], set.rowAt(index))) throw new Error(`Row ${index} is wrong or missing.`);
}
