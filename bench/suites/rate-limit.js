import { RELEASE } from '../../test/system/release/build.js';
import { startNodeMember } from '../harness/member.js';
import { SECRET, startRedis } from '../harness/servers.js';
import { counted } from '../report/numbers.js';

const CALLERS = 64;

export const rateLimit = {
  title: 'Rate limits',
  rows: { tiny: 256, quick: 12_800, full: 64_000 },
  peers: ['tablemesh', 'release', 'redis'],
  measures: {
    hit: { label: 'one hit of a default limit, median', unit: 'µs' },
    request: { label: 'one bare round trip, median', unit: 'µs' },
    rate: { label: `hits of ${CALLERS} callers`, unit: 'hits/s', higher: true },
  },
  // A second round trip would at least double it.
  targets: [{ measure: 'hit', must: [{ times: 2, of: ['tablemesh'], measure: 'request' }] }],
  run: ({ rows: count, compare }) =>
    compare({ at: `3 processes, ${counted(count, 'hits')} a run`, warmUp: true }, async ({ peer, scope }) => {
      const { host, port, password } = peer === 'redis' ? await startRedis(scope) : {};
      const setup = port ? { redis: { host, port, password } } : { folder: peer === 'release' ? RELEASE : undefined };
      const members = [];
      const peers = [];
      while (members.length < (port ? 1 : 3)) {
        const member = await startNodeMember(scope, 'limiter');
        peers.push(await member.call('serve', { ...setup, secret: SECRET, peers }));
        members.push(member);
      }
      const [first] = members;
      return async () => ({
        hit: (await first.call('hits', { count: count / 8, callers: 1 })).medianUs,
        request: (await first.call('requests', { count: count / 8, callers: 1 })).medianUs,
        rate: (await first.call('hits', { count, callers: CALLERS })).rate,
      });
    }),
};
