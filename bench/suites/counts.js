import { startNodeMember } from '../harness/member.js';
import { SECRET } from '../harness/servers.js';
import { sum } from '../harness/statistics.js';
import { OPERATIONS } from '../members/counts.js';
import { counted } from '../report/numbers.js';

export const counts = {
  title: 'Ten times as many',
  rows: { tiny: 20, quick: 300, full: 1000 },
  peers: ['tablemesh'],
  measures: {
    time: { label: 'growth of CPU time', unit: '×' },
    traffic: { label: 'growth of traffic', unit: '×' },
    each: { label: 'CPU time for each, at the larger count', unit: 'µs' },
  },
  targets: ['time', 'traffic'].map((measure) => ({ measure, must: [{ limit: 15 }] })),
  async run({ rows, compare }) {
    // One small run may miss every garbage collection, so several are averaged: with --full, the work of one large.
    const repeats = Math.min(10, Math.ceil(rows / 100));
    for (const [operation, { share, sends }] of Object.entries(OPERATIONS)) {
      const count = Math.ceil(rows * share);
      await compare({ at: `${counted(count, 'to')} ${counted(10 * count, operation)}` }, async ({ scope }) => {
        const member = await startNodeMember(scope, 'counts');
        const costAt = (size) => member.call('costOf', { operation, count: size, options: { secret: SECRET } });
        await costAt(10 * count); // so that the compiler's work does not hide a growth
        return async () => {
          const smalls = [];
          while (smalls.length < repeats) smalls.push(await costAt(count));
          const large = await costAt(10 * count);
          const growth = (cost) => (large[cost] * repeats) / sum(smalls.map((small) => small[cost]));
          return { time: growth('ms'), each: (large.ms * 100) / count, ...(sends && { traffic: growth('bytes') }) };
        };
      });
    }
  },
};
