import { parsed, scattered } from '../../dist/cli/bench/rows.js';
import { sum } from '../harness/statistics.js';
import { checkRows, keyAt, makeRows } from './rows.js';

/** A timed stretch of reads is this many times the table, so that it lasts long enough to time. */
export const READ_PASSES = 5;
const CHUNK = 100_000;

/** Inserts `count` rows. Only the inserts are timed, inside the store's `batch` if it has one. In µs a row. */
export function timeSets(store, count, shape) {
  let ms = 0;
  for (let from = 0; from < count; from += CHUNK) {
    const { keys, rows } = makeRows({ from, count: Math.min(CHUNK, count - from), ...shape });
    if (from === 0) globalThis.gc();
    const startedAt = performance.now();
    if (store.batch) store.batch(() => setAll(store, keys, rows));
    else setAll(store, keys, rows);
    ms += performance.now() - startedAt;
  }
  return (ms * 1000) / count;
}

function setAll(store, keys, rows) {
  for (let at = 0; at < keys.length; at++) store.set(keys[at], rows[at]);
}

function getAll(store, keys) {
  let total = 0;
  for (let at = 0; at < keys.length; at++) total += store.get(keys[at]).userId;
  return total;
}

/**
 * In µs a read: of the first pass, of the second, and of the later ones. The keys are copies, as a request's would be, and a field of
 * every row goes into a sum that is checked, so that no read can be optimised away.
 */
export function timeGets(store, size, passes = READ_PASSES, shape = {}) {
  const indexes = scattered(size, Math.min(size, 2 * CHUNK));
  const keys = parsed(indexes.map((index) => keyAt(index, shape)));
  const expected = sum(indexes);
  const time = (count) => {
    globalThis.gc();
    const startedAt = performance.now();
    for (let pass = 0; pass < count; pass++) {
      if (getAll(store, keys) !== expected) throw new Error('A read gave the wrong row.');
    }
    return ((performance.now() - startedAt) * 1000) / (count * keys.length);
  };
  const first = time(1);
  if (passes === 0) return { first };
  return { first, second: time(1), again: time(passes) };
}

/** `store` is new and empty, with the `set`, `get` and `size` of a Map. */
export async function setAndGet(store, count, shape) {
  const set = timeSets(store, count, shape);
  const { second: secondGet, again: get } = timeGets(store, count, READ_PASSES, shape);
  await checkRows(readerOf(store), { count, ...shape });
  return { set, get, secondGet };
}

export function readerOf(store) {
  return { size: () => store.size, getMany: (keys) => keys.map((key) => store.get(key)) };
}
