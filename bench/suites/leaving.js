import { setTimeout as sleep } from 'node:timers/promises';
import { counted, sized } from '../report/numbers.js';

const MB = 1e6;
const REST_MS = { tiny: 100, quick: 5000, full: 15_000 };

export const giveBack = {
  title: 'Memory once rows have gone, as the system sees it',
  rows: { tiny: 300, quick: 100_000, full: 300_000 },
  peers: ['tablemesh', 'redis'],
  measures: {
    empty: { label: 'the empty process', unit: 'MB' },
    full: { label: 'the process with its rows', unit: 'MB' },
    after: { label: 'the process once they have gone', unit: 'MB' },
    kept: { label: 'what it keeps of what the rows took', unit: '%' },
  },
  targets: [{ measure: 'kept', must: [{ limit: 25 }], aim: [{ times: 1, of: ['redis'] }] }],
  async run({ rows, size, compare }) {
    for (const [count, bytes, keepEvery] of [
      [rows, 1000, 100],
      [Math.ceil(rows / 30), 50_000],
    ]) {
      const at = `${counted(count, 'rows')} of ${sized(bytes)}, ${keepEvery ? '99 in 100 deleted' : 'cleared'}`;
      await compare({ at, runs: 1 }, ({ scope, start }) => async () => {
        const member = await start(scope);
        await member.call('found');
        const empty = (await member.call('resident')) / MB;
        await member.call('load', { count, bytes });
        await sleep(200); // Redis looks ten times a second
        const full = (await member.call('resident')) / MB;
        await member.call('remove', { count, keepEvery });
        await sleep(REST_MS[size]);
        const after = (await member.call('resident')) / MB;
        await member.call('check', {
          count: keepEvery ? 1 : 0,
          size: keepEvery ? Math.ceil(count / keepEvery) : 0,
          bytes,
        });
        return { empty, full, after, kept: (100 * (after - empty)) / Math.max(1, full - empty) };
      });
    }
  },
};

const MEASURES = {
  passing: { label: 'one key is set, read twice and deleted', unit: 'µs' },
  flipping: { label: "one row's indexed field flips", unit: 'µs' },
};

export const oneKey = {
  title: 'One key that comes and goes',
  rows: { tiny: 300, quick: 30_000, full: 100_000 },
  peers: ['tablemesh'],
  measures: MEASURES,
  targets: Object.keys(MEASURES).map((measure) => ({
    measure,
    must: [{ times: 2, of: ['tablemesh'], at: '1k rows' }],
  })),
  async run({ rows, compare }) {
    for (const count of [1000, rows]) {
      await compare({ at: counted(count, 'rows'), warmUp: true }, async ({ scope, start }) => {
        const member = await start(scope);
        await member.call('found');
        return () => member.call('comeAndGo', { count, times: rows });
      });
    }
  },
};
