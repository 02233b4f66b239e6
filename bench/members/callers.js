import { timed } from '../../dist/cli/bench/measure.js';

/** Calls a second, of callers that each await theirs. */
export async function rateOf(count, callers, call) {
  const caller = async (_, first) => {
    for (let at = first; at < count; at += callers) await call(at);
  };
  return (1000 * count) / (await timed(() => Promise.all(Array.from({ length: callers }, caller))));
}
