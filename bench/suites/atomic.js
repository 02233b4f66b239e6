import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../harness/cluster.js';
import { counted } from '../report/numbers.js';
import { idleCost } from './nodes.js';

const CALLERS = 64;

export const atomic = {
  title: 'Atomic calls',
  rows: { tiny: 128, quick: 6400, full: 32_000 },
  peers: ['tablemesh', 'redis'],
  measures: {
    rate: { label: `increments of ${CALLERS} callers`, unit: 'calls/s', higher: true },
    single: { label: 'one increment, median', unit: 'µs' },
    idleCpu: { label: 'idle CPU of a node with an `Atomic`, of one core', unit: '%' },
    idleBytes: { label: 'idle traffic to a node with an `Atomic`', unit: 'B/s' },
  },
  targets: [
    { measure: 'rate', must: [{ times: 1, of: ['redis'] }] },
    { measure: 'single', must: [{ times: 2.5, of: ['redis'] }] },
  ],
  run: ({ rows: count, size, compare }) =>
    compare({ at: `3 nodes, ${counted(count, 'calls')} a run`, warmUp: true }, async (entrant) => {
      const isOurs = entrant.peer === 'tablemesh';
      const start = (scope) => entrant.start(scope, { node: { expectedNodes: 3 } });
      const { writer, replicas } = await startCluster(isOurs ? { ...entrant, start } : entrant, 3);
      // The first to stand for it becomes the arbiter, and stays so.
      if (isOurs) for (const member of [...replicas, writer]) await member.call('standForArbiter');
      return async (round) => {
        const restMs = size === 'tiny' || round < 0 ? 100 : 2000;
        if (isOurs) await sleep(restMs / 2);
        const idle = isOurs && (await idleCost([writer, ...replicas], undefined, restMs));
        const { rate } = await writer.call('increments', { count, callers: CALLERS });
        const { medianUs } = await writer.call('increments', { count: count / 8, callers: 1 });
        return { ...idle, rate, single: medianUs };
      };
    }),
};
