import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted, sized } from '../report/numbers.js';

const RIVALS = ['redis', 'valkey', 'mnesia', 'yjs'];

export const WRITES = { label: 'replicated writes, 100 a tick', unit: 'rows/s', higher: true };
export const ACKED = { label: 'one write and `flush()`, median', unit: 'µs' };

export const replication = {
  title: 'A writer and its replicas',
  quick: true,
  rows: { tiny: 200, quick: 20_000, full: 150_000 },
  peers: ['tablemesh', 'tablemesh-tls', ...RIVALS],
  measures: {
    writes: WRITES,
    singles: { label: 'replicated writes, one a tick', unit: 'rows/s', higher: true },
  },
  targets: [
    { measure: 'writes', must: [{ times: 2.5, of: RIVALS }], aim: [{ times: 4, of: RIVALS }] },
    { measure: 'singles', must: [{ times: 1.2, of: RIVALS }], aim: [{ times: 2, of: RIVALS }] },
  ],
  async run({ rows, nodes = [3], compare }) {
    for (const size of nodes) {
      await compare({ at: `${size} nodes, ${counted(rows, 'rows')} a run`, warmUp: true }, async (peer) => {
        const cluster = await startCluster(peer, size);
        const few = Math.ceil(rows / 20);
        return async (round) => ({
          writes: await cluster.rate(round < 0 ? Math.min(rows, 30_000) : rows, { perTick: 100 }),
          singles: await cluster.rate(few, { perTick: 1 }),
        });
      });
    }
  },
};

/** Many short turns, since a round trip follows the machine's mood more than any other figure does. */
const TURNS_A_RUN = 4;

export const acked = {
  title: 'An acknowledged write',
  quick: true,
  rows: { tiny: 20, quick: 500, full: 2000 },
  peers: ['tablemesh', 'tablemesh-tls', 'ws', 'redis', 'redis-unix', 'valkey', 'mnesia', 'yjs'],
  measures: { acked: ACKED },
  targets: [
    { measure: 'acked', must: [{ times: 0.9, of: ['redis'] }], aim: [{ times: 1, of: ['mnesia'] }] },
    {
      measure: 'acked',
      peer: 'tablemesh-tls',
      must: [{ times: 1.25, of: ['ws'] }],
      aim: [{ times: 1, of: ['redis'] }],
    },
  ],
  run: ({ rows, runs, size, compare }) =>
    compare({ at: '3 nodes', runs: size === 'tiny' ? runs : TURNS_A_RUN * runs, warmUp: true }, async (peer) => {
      const cluster = await startCluster(peer, 3);
      return async (round) => ({ acked: await cluster.latency(round < 0 ? TURNS_A_RUN * rows : rows) });
    }),
};

export const values = {
  title: 'The size of a value',
  rows: { tiny: 100, quick: 10_000, full: 100_000 },
  peers: ['tablemesh', 'tablemesh-tls', 'redis'],
  measures: { throughput: { label: 'replicated writes', unit: 'MB/s', higher: true }, acked: ACKED },
  targets: ['10 kB', '1 MB'].map((size) => ({
    measure: 'throughput',
    at: `values of ${size}`,
    must: [{ times: 1, of: ['redis'] }],
    aim: [{ times: 1.5, of: ['redis'] }],
  })),
  async run({ rows, compare }) {
    for (const bytes of [100, 10_000, 1_000_000]) {
      const count = Math.min(rows, Math.ceil((rows * 1000) / bytes));
      const perTick = Math.min(100, 1_000_000 / bytes);
      await compare({ at: `values of ${sized(bytes)}`, warmUp: true }, async (peer) => {
        const cluster = await startCluster(peer, 3);
        return async () => ({
          throughput: ((await cluster.rate(count, { perTick, bytes })) * bytes) / 1e6,
          acked: await cluster.latency(Math.min(300, Math.ceil(count / 3)), { bytes }),
        });
      });
    }
  },
};
