import { startApps } from '../harness/apps.js';
import { cpuMsOf } from '../harness/cpu.js';
import { startNodeMember } from '../harness/member.js';
import { SECRET } from '../harness/servers.js';
import { counted } from '../report/numbers.js';

/** Many short turns, so that a slow spell of the machine falls on both peers, and on few of their figures. */
const TURNS_A_RUN = 6;
const WARM_UP_TURNS = 8;

const bounds = (times) => ({ must: [{ times, of: ['connect-redis'] }], aim: [{ times: 1.3, of: ['connect-redis'] }] });

export const sessions = {
  title: 'Express with sessions',
  quick: true,
  rows: { tiny: 40, quick: 400, full: 2500 },
  peers: ['tablemesh', 'connect-redis'],
  measures: {
    read: { label: 'requests that read the session', unit: 'req/s', higher: true },
    write: { label: 'requests that change the session', unit: 'req/s', higher: true },
    readCpu: { label: 'CPU for a request that reads the session', unit: 'µs' },
    writeCpu: { label: 'CPU for a request that changes the session', unit: 'µs' },
  },
  targets: [
    { measure: 'read', ...bounds(1.05) },
    { measure: 'write', ...bounds(1) },
  ],
  run: ({ rows: count, runs, size, compare }) =>
    compare(
      { at: `${counted(count, 'requests')} a turn`, runs: size === 'tiny' ? runs : TURNS_A_RUN * runs, warmUp: true },
      async (entrant) => {
        const [server, ...replicas] = await startApps(entrant, 'web-server');
        const pids = entrant.scope.pids(); // all but the browsers
        const client = await startNodeMember(entrant.scope, 'web-client');
        await client.call('logIn', {
          port: await server.call('serve', { secret: SECRET }),
          count: Math.min(count, 1000),
        });
        async function browse(measure) {
          const path = `/${measure}`;
          // Not timed: the processes were frozen, or at other work.
          await client.call('browse', { path, count: Math.ceil(count / 5) });
          const before = cpuMsOf(pids);
          const rate = await client.call('browse', { path, count });
          return {
            [measure]: rate,
            ...(before !== undefined && { [`${measure}Cpu`]: ((cpuMsOf(pids) - before) * 1000) / count }),
          };
        }
        return async (round) => {
          let figures;
          for (let turn = 0; turn < (round < 0 ? WARM_UP_TURNS : 1); turn++) {
            figures = { ...(await browse('read')), ...(await browse('write')) };
          }
          const sessions = await client.call('sessions');
          await Promise.all([server, ...replicas].map((member) => member.call('check', { sessions })));
          return figures;
        };
      },
    ),
};
