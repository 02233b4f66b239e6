import { counted } from '../report/numbers.js';
import { BULK_ROWS } from './bulk.js';

const of = ['redis'];
const READS = ['top', 'rank'];

export const ordered = {
  title: 'A leaderboard',
  rows: BULK_ROWS,
  peers: ['tablemesh', 'redis'],
  measures: {
    top: { label: 'the top ten', unit: 'µs' },
    rank: { label: 'a rank', unit: 'µs' },
    update: { label: 'an update of points', unit: 'µs' },
  },
  targets: [
    ...READS.map((measure) => ({ measure, must: [{ times: 0.1, of }] })),
    { measure: 'update', must: [{ times: 1, of }] },
  ],
  async run({ rows, compare }) {
    for (const size of new Set([Math.min(rows, 1000), rows])) {
      await compare({ at: counted(size, 'rows'), warmUp: true }, async ({ scope, start }) => {
        const member = await start(scope);
        await member.call('fillBoard', { size });
        return (version) => member.call('timeBoard', { size, count: Math.min(rows, 50_000), version });
      });
    }
  },
};
