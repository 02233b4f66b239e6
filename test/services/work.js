import { once } from 'node:events';

/** Records the runs of a task on many nodes. `overlaps` lists each start of a partition that was running elsewhere. */
export function recordWork({ windUp } = {}) {
  const running = new Set();
  const work = {
    log: [],
    overlaps: [],
    /** The node of each run under way, by partition. */
    nodes: () => [...running].sort((one, other) => one.partition - other.partition).map(({ name }) => name),
    on:
      ({ name }) =>
      async ({ signal, partition }) => {
        const run = { name, partition };
        if ([...running].some((other) => other.partition === partition)) work.overlaps.push(run);
        running.add(run);
        work.log.push(`${name} starts`);
        if (!signal.aborted) await once(signal, 'abort');
        await windUp?.();
        work.log.push(`${name} stops: ${signal.reason.code}`);
        running.delete(run);
      },
  };
  return work;
}
