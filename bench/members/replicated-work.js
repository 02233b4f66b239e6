import { setImmediate as nextTick } from 'node:timers/promises';
import { median } from '../harness/statistics.js';
import { timed } from './meters.js';
import { checkRows, keyAt, makeRows, rowAt } from './rows.js';

const LOAD_STEP = 10_000;

/**
 * The calls that every replicated store in Node answers in the same way. The store has `setMany(keys, rows, from, to)`,
 * which does not wait, `settle()`, which waits for the replicas, `getMany(keys)` and `size()`.
 */
export function replicatedWork(store) {
  return {
    /** Not timed. */
    async load({ count, ...shape }) {
      for (let from = 0; from < count; from += LOAD_STEP) {
        const indexes = Array.from({ length: Math.min(LOAD_STEP, count - from) }, (_, at) => from + at);
        const rows = indexes.map((index) => rowAt(index, shape));
        store.setMany(indexes.map(keyAt), rows, 0, rows.length);
        await store.settle();
        await nextTick();
      }
    },

    write({ perTick, ...range }) {
      const { keys, rows } = makeRows(range);
      return timed(async () => {
        for (let at = 0; at < keys.length; at += perTick) {
          store.setMany(keys, rows, at, Math.min(at + perTick, keys.length));
          await nextTick();
        }
        await store.settle();
      });
    },

    async acked(range) {
      const { keys, rows } = makeRows(range);
      const times = [];
      for (let at = 0; at < keys.length; at++) {
        const startedAt = performance.now();
        store.setMany(keys, rows, at, at + 1);
        await store.settle();
        times.push(performance.now() - startedAt);
      }
      return median(times);
    },

    check: (range) => checkRows(store, range),
  };
}
