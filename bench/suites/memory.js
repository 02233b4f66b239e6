import { startCluster } from '../../dist/cli/bench/cluster.js';
import { median, until } from '../../dist/cli/bench/measure.js';
import { counted, sized } from '../report/numbers.js';
import { BULK_ROWS } from './bulk.js';

const MB = 1e6;
const ALIVE = 1000;
const VALUE_BYTES = 10_000;
const FLAT = [{ limit: 1.1 }];
/** A second copy would make it 2. */
const NO_COPY = [{ limit: 1.5 }];

const heaviest = async (members) => Math.max(...(await Promise.all(members.map((member) => member.call('memory')))));

async function frozenPeer({ scope, start }, totalBytes) {
  const { writer, address } = await startCluster({ scope, start }, 1);
  const own = scope.inner();
  const replica = await start(own);
  await replica.call('join', { address });
  const count = Math.min(ALIVE, Math.ceil(totalBytes / VALUE_BYTES));
  const versions = Math.ceil(totalBytes / VALUE_BYTES / count);
  await writer.call('load', { count, bytes: VALUE_BYTES, version: -1 });
  const before = await writer.call('memory');
  own.freeze();
  await writer.call('watchMemory');
  await writer.call('overwrite', { count, versions, bytes: VALUE_BYTES });
  const peak = await writer.call('stopWatching');
  own.thaw();
  // The replica may not know yet that the writer gave its link up, so the writer is the one to ask.
  await until('the peer to catch up', async () => (await writer.call('flush')).copies === 2, 50);
  await replica.call('check', { count, bytes: VALUE_BYTES, version: versions - 1 });
  return { frozen: (peak - before) / MB };
}

async function joinPeaks({ scope, start }, count) {
  const { writer, address } = await startCluster({ scope, start }, 1, (member) => member.call('load', { count }));
  const joiner = await start(scope);
  const both = (call) => Promise.all([writer, joiner].map((member) => member.call(call)));
  const resting = await writer.call('memory');
  await both('watchMemory');
  await joiner.call('join', { address });
  const [sourcePeak, joinerPeak] = await both('stopWatching');
  const joined = await joiner.call('memory');
  await joiner.call('check', { count });
  return { sourcePeak: sourcePeak / resting, joinerPeak: joinerPeak / joined };
}

async function passingKeys(entrant, keys) {
  const { writer, replicas } = await startCluster(entrant, 2);
  const half = Math.ceil(keys / 2);
  const alive = Math.min(ALIVE, half);
  const weights = [];
  for (const from of [0, half]) {
    await writer.call('passThrough', { from, count: half, alive });
    weights.push(await heaviest([writer, ...replicas]));
  }
  await replicas[0].call('check', { from: 2 * half - alive, count: alive });
  return { passed: weights[1] / MB, passedGrowth: weights[1] / weights[0] };
}

export const memory = {
  title: 'Memory under strain',
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: {
    frozen: { label: 'most that a writer grows while its peer is frozen', unit: 'MB' },
    sourcePeak: { label: 'peak of the source of a join, against before', unit: '×' },
    joinerPeak: { label: 'peak of a joiner, against after', unit: '×' },
    passed: { label: 'a process once keys came and went', unit: 'MB' },
    passedGrowth: { label: 'a process once keys came and went, against halfway', unit: '×' },
  },
  targets: [
    { measure: 'frozen', must: [{ limit: 64 }] },
    { measure: 'sourcePeak', must: NO_COPY },
    { measure: 'joinerPeak', must: NO_COPY },
    { measure: 'passedGrowth', must: FLAT },
  ],
  async run({ rows, compare }) {
    const once = (at, work, size) => compare({ at, runs: 1 }, (entrant) => () => work(entrant, size));
    await once(`${sized(1000 * rows)} written`, frozenPeer, 1000 * rows);
    await once(counted(rows, 'rows'), joinPeaks, rows);
    await once(counted(10 * rows, 'keys'), passingKeys, 10 * rows);
  },
};

const SAMPLES = 20;
const CHURN_SECONDS = { tiny: 0.4, quick: 30, full: 600 };

export const churn = {
  title: 'Memory under overwrites and expiry',
  rows: { tiny: 200, quick: 10_000, full: 100_000 },
  peers: ['tablemesh'],
  measures: {
    early: { label: 'a process in the second quarter', unit: 'MB' },
    late: { label: 'a process in the last quarter', unit: 'MB' },
    growth: { label: 'memory in the last quarter, against the second', unit: '×' },
  },
  targets: [{ measure: 'growth', must: FLAT }],
  run({ rows, size, seconds = CHURN_SECONDS[size], compare }) {
    const durationMs = (seconds * 1000) / SAMPLES;
    const load = { rows, perSecond: Math.ceil(rows / 20), ttlMs: Math.ceil(Math.min(10_000, durationMs)), durationMs };
    const at = `${counted(rows, 'rows')} for ${seconds} s`;
    return compare({ at, runs: 1, longMs: seconds * 1000 }, (entrant) => async () => {
      const { writer, replicas } = await startCluster(entrant, 2, (member) => member.call('load', { count: rows }));
      const samples = [];
      for (let from = 0; samples.length < SAMPLES; ) {
        from = await writer.call('churn', { from, ...load });
        samples.push(await heaviest([writer, ...replicas]));
      }
      await until('the last rows to expire', async () => (await replicas[0].call('size')) <= rows, 100);
      await replicas[0].call('check', { count: rows });
      const [early, late] = [1, 3].map(
        (at) => median(samples.slice((at * SAMPLES) / 4, ((at + 1) * SAMPLES) / 4)) / MB,
      );
      return { early, late, growth: late / early };
    });
  },
};
