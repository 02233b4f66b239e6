import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted } from '../report/numbers.js';
import { bulk, dumpAndRestore } from './bulk.js';
import { local } from './local.js';
import { WRITES } from './replication.js';

const SHAPE = { varied: true };
const { join, dump, restore } = bulk.measures;
const MEASURES = Object.fromEntries(
  Object.entries({ ...local.measures, writes: WRITES, join, dump, restore }).map(([name, about]) => [
    name,
    { ...about, label: `varied rows: ${about.label}` },
  ]),
);

function rowByRow(compare, count) {
  const range = { count, ...SHAPE };
  return compare({ at: counted(count, 'rows'), warmUp: true }, async (entrant) => {
    const [alone, replica] = [await entrant.start(entrant.scope), await entrant.start(entrant.scope)];
    const cluster = await startCluster(entrant, 3);
    return async () => ({
      ...(await alone.call('local', range)),
      firstGet: await replica.call('firstGet', range),
      writes: await cluster.rate(count, { perTick: 100, ...SHAPE }),
    });
  });
}

function wholeTable(compare, count) {
  const range = { count, ...SHAPE };
  return compare({ at: counted(count, 'rows') }, async (entrant) => {
    const { scope, start } = entrant;
    const { writer, address } = await startCluster(entrant, 1, (first) => first.call('load', range));
    return () =>
      scope.during(async (inner) => {
        const joiner = await start(inner);
        const ms = await joiner.call('join', { address });
        await joiner.call('check', range);
        await joiner.call('leave');
        return { join: ms, ...(await dumpAndRestore(entrant, inner, writer, range)) };
      });
  });
}

export const varied = {
  title: 'Varied rows, beside the last release',
  rows: { tiny: 300, quick: 30_000, full: 500_000 },
  peers: ['tablemesh', 'release'],
  measures: MEASURES,
  targets: Object.keys(MEASURES).map((measure) => ({
    measure,
    must: [{ times: { join: 0.6, restore: 0.5 }[measure] ?? 1, of: ['release'] }],
  })),
  async run({ rows, compare }) {
    await rowByRow(compare, Math.ceil(rows / 10));
    await wholeTable(compare, rows);
  },
};
