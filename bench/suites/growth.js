import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted } from '../report/numbers.js';
import { BULK_ROWS, bulk, weighed } from './bulk.js';
import { local } from './local.js';

/** A hundredth of the rows, a tenth, and all. */
const ladder = (rows) => [...new Set([100, 10, 1].map((part) => Math.ceil(rows / part)))];

const MEASURES = {
  set: local.measures.set,
  get: local.measures.get,
  join: { label: 'joining, a row', unit: 'µs' },
  memory: bulk.measures.memory,
};

const ofMillion = (times) => [{ times, of: ['tablemesh'], at: counted(1e6, 'rows') }];

export const growth = {
  title: 'The size of a table',
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: MEASURES,
  targets: Object.keys(MEASURES).map((measure) => ({
    measure,
    at: counted(10e6, 'rows'),
    ...(measure === 'join' ? { must: ofMillion(1.5), aim: ofMillion(1.1) } : { must: ofMillion(2) }),
  })),
  async run({ rows, tenfold, compare }) {
    const cases = ladder(rows).map((count) => ({ count }));
    if (tenfold) cases.push({ count: 10 * rows, runs: 1 });
    for (const { count, runs } of cases) {
      await compare({ at: counted(count, 'rows'), runs }, async (entrant) => {
        const { scope, start } = entrant;
        const { address } = await startCluster(entrant, 1, (writer) => writer.call('load', { count }));
        const alone = await start(scope);
        await alone.call('local', { count: Math.min(rows, 50_000) }); // the same warm-up at every size
        return async () => ({
          ...(await alone.call('local', { count })),
          ...(await scope.during(async (inner) => {
            const joiner = await start(inner, { defaultHeap: true });
            const { ms, memory } = await weighed(joiner, count, () => joiner.call('join', { address }));
            await joiner.call('check', { count });
            await joiner.call('leave');
            return { join: (ms * 1000) / count, memory };
          })),
        });
      });
    }
  },
};

export const match = {
  title: 'Matching through an index',
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: { match: { label: '`match` of one row', unit: 'µs' } },
  targets: [],
  async run({ rows, compare }) {
    for (const size of ladder(rows)) {
      await compare({ at: counted(size, 'rows'), warmUp: true }, async ({ scope, start }) => {
        const member = await start(scope, { table: { indexes: ['email'] } });
        await member.call('found');
        await member.call('load', { count: size });
        return async () => ({ match: await member.call('match', { size, count: Math.min(rows, 50_000) }) });
      });
    }
  },
};
