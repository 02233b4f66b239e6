import { median, timed } from '../../dist/cli/bench/measure.js';

let made = 0;

/** Each caller awaits `increment(caller)` again and again, on one key. No total may be skipped, or given twice. */
export async function timeIncrements({ count, callers }, increment) {
  const totals = [];
  const times = [];
  const ms = await timed(() =>
    Promise.all(
      Array.from({ length: callers }, async (_, caller) => {
        for (let call = caller; call < count; call += callers) {
          const startedAt = performance.now();
          totals.push(await increment(caller));
          times.push(performance.now() - startedAt);
        }
      }),
    ),
  );
  for (const total of totals.sort((one, other) => one - other))
    if (total !== ++made) throw new Error(`An increment gave ${total}, not ${made}.`);
  return { rate: (1000 * totals.length) / ms, medianUs: 1000 * median(times) };
}
