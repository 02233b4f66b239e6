import { startCluster } from '../harness/cluster.js';
import { startNodeMember } from '../harness/member.js';
import { SECRET } from '../harness/servers.js';
import { counted } from '../report/numbers.js';

const BOUNDS = { must: [{ times: 1, of: ['connect-redis'] }], aim: [{ times: 1.3, of: ['connect-redis'] }] };

/** The application that takes the requests, then one on each of two replicas, which only check what they hold. */
async function startServers(entrant) {
  const start = (setup) => startNodeMember(entrant.scope, 'web-server', setup);
  if (entrant.peer === 'tablemesh') {
    const first = await start();
    const peers = [await first.call('address')];
    return [first, await start({ peers }), await start({ peers })];
  }
  const { writer, replicas } = await startCluster(entrant, 3);
  return Promise.all([writer, ...replicas].map(async (member) => start({ redis: await member.call('found') })));
}

export const sessions = {
  title: 'Express with sessions',
  quick: true,
  rows: { tiny: 40, quick: 1500, full: 10_000 },
  peers: ['tablemesh', 'connect-redis'],
  measures: {
    read: { label: 'requests that read the session', unit: 'req/s', higher: true },
    write: { label: 'requests that change the session', unit: 'req/s', higher: true },
  },
  targets: [
    { measure: 'read', ...BOUNDS },
    { measure: 'write', ...BOUNDS },
  ],
  run: ({ rows: count, compare }) =>
    compare({ at: `${counted(count, 'requests')} a run`, warmUp: true }, async (entrant) => {
      const [server, ...replicas] = await startServers(entrant);
      const client = await startNodeMember(entrant.scope, 'web-client');
      await client.call('logIn', {
        port: await server.call('serve', { secret: SECRET }),
        count: Math.min(count, 1000),
      });
      return async () => {
        const read = await client.call('browse', { path: '/read', count });
        const write = await client.call('browse', { path: '/write', count });
        const sessions = await client.call('sessions');
        await Promise.all(replicas.map((replica) => replica.call('check', { sessions })));
        return { read, write };
      };
    }),
};
