import { startNodeMember } from '../harness/member.js';
import { SECRET, startRedis } from '../harness/servers.js';
import { counted } from '../report/numbers.js';

const level = [{ times: 1, of: ['redis-adapter'] }];

export const socketIo = {
  title: 'Socket.IO',
  rows: { tiny: 200, quick: 10_000, full: 50_000 },
  peers: ['tablemesh', 'redis-adapter'],
  measures: {
    rate: { label: 'broadcasts, 100 a tick', unit: 'events/s', higher: true },
    latency: { label: 'one broadcast from client to clients, median', unit: 'µs' },
  },
  targets: [
    { measure: 'rate', must: level },
    { measure: 'latency', must: level },
  ],
  run: ({ rows: count, compare }) =>
    compare({ at: `3 servers, ${counted(count, 'events')} a run`, warmUp: true }, async ({ peer, scope }) => {
      const { host, port, password } = peer === 'tablemesh' ? {} : await startRedis(scope);
      const servers = [];
      while (servers.length < 3) {
        const member = await startNodeMember(scope, 'socket-server');
        const setup = port
          ? { redis: { host, port, password } }
          : { secret: SECRET, peers: servers.slice(0, 1).map(({ address }) => address) };
        servers.push({ member, ...(await member.call('serve', setup)) });
      }
      await Promise.all(servers.map(({ member }) => member.call('linked', { servers: 3 })));
      const client = await startNodeMember(scope, 'socket-client');
      await client.call('connect', { ports: servers.map(({ port }) => port) });
      return async () => ({
        rate: await client.call('rate', { count }),
        latency: await client.call('latency', { count: Math.ceil(count / 20) }),
      });
    }),
};
