import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted } from '../report/numbers.js';

export const channels = {
  title: 'Control messages behind a saturating data stream',
  rows: { tiny: 5, quick: 100, full: 300 },
  peers: ['tablemesh'],
  measures: {
    p50: { label: 'control round trip, median', unit: 'ms' },
    p99: { label: 'control round trip, p99', unit: 'ms' },
    stream: { label: 'the data stream meanwhile', unit: 'MB/s', higher: true },
  },
  targets: [{ measure: 'p99', must: [{ limit: 50 }] }],
  run: ({ rows: count, compare }) =>
    compare({ at: `${counted(count, 'round trips')} a run`, warmUp: true }, async (entrant) => {
      const { writer, replicas } = await startCluster(entrant, 2);
      const name = await replicas[0].call('answer');
      return () => writer.call('pingUnderLoad', { name, count });
    }),
};
