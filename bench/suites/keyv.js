import { startApps } from '../harness/apps.js';
import { startNodeMember } from '../harness/member.js';
import { counted } from '../report/numbers.js';

const of = ['keyv-redis'];

export const keyv = {
  title: 'Keyv',
  rows: { tiny: 64, quick: 2000, full: 20_000 },
  peers: ['tablemesh', 'keyv-redis', 'map'],
  measures: {
    read: { label: "Keyv's `get`", unit: 'calls/s', higher: true },
    write: { label: "Keyv's `set`", unit: 'calls/s', higher: true },
  },
  targets: [
    { measure: 'read', must: [{ times: 5, of }], aim: [{ times: 20, of }] },
    { measure: 'write', must: [{ times: 1, of }], aim: [{ times: 1.5, of }] },
  ],
  async run({ rows, compare }) {
    for (const [callers, count] of [
      [1, Math.ceil(rows / 4)],
      [32, rows],
    ]) {
      await compare(
        { at: callers === 1 ? 'one caller' : counted(callers, 'callers'), warmUp: true },
        async (entrant) => {
          const [app, ...replicas] =
            entrant.peer === 'map'
              ? [await startNodeMember(entrant.scope, 'keyv', { alone: true })]
              : await startApps(entrant, 'keyv');
          return async (version) => {
            const figures = await app.call('calls', { count, callers, version });
            await Promise.all(replicas.map((replica) => replica.call('check', { count, version })));
            return figures;
          };
        },
      );
    }
  },
};
