import { startCluster } from '../../dist/cli/bench/cluster.js';
import { startNodeMember } from '../harness/member.js';

const CALLERS = 64;
const of = ['redis-tls'];
const peer = 'tablemesh-tls';

/** Gives what starts a process that can reach three new servers. */
async function serversOf(entrant) {
  const { address, writer } = await startCluster(entrant, entrant.peer === 'empty-member' ? 1 : 3);
  const setup = entrant.peer === 'redis-tls' ? await writer.call('overTls') : { peers: [address] };
  const kind = { apart: entrant.peer !== 'tablemesh', asMember: entrant.peer === 'empty-member' };
  return (scope) => startNodeMember(scope, 'client', { ...setup, ...kind });
}

export const client = {
  title: 'A client',
  rows: { tiny: 128, quick: 5000, full: 30_000 },
  peers: ['tablemesh', 'tablemesh-tls', 'redis-tls', 'empty-member'],
  measures: {
    get: { label: "a client's `get`, median", unit: 'µs' },
    set: { label: "a client's `set`, median", unit: 'µs' },
    getRate: { label: `\`get\`s of ${CALLERS} callers in a client`, unit: 'calls/s', higher: true },
    setRate: { label: `\`set\`s of ${CALLERS} callers in a client`, unit: 'calls/s', higher: true },
    connect: { label: 'import, connect and a first read', unit: 'ms' },
  },
  targets: [
    ...['get', 'set'].map((measure) => ({ measure, peer, must: [{ times: 1.5, of }] })),
    ...['getRate', 'setRate'].map((measure) => ({ measure, peer, must: [{ times: 1, of }] })),
    { measure: 'connect', peer, must: [{ times: 0.5, of: ['empty-member'] }] },
  ],
  run: ({ rows, compare }) =>
    compare({ at: '3 servers', warmUp: true }, async (entrant) => {
      const start = await serversOf(entrant);
      const connect = () => entrant.scope.during(async (scope) => (await start(scope)).call('connect'));
      if (entrant.peer === 'empty-member') return async () => ({ connect: await connect() });
      const caller = await start(entrant.scope);
      await caller.call('connect');
      return async (version) => ({
        ...(await caller.call('calls', { count: rows, callers: CALLERS, version })),
        connect: await connect(),
      });
    }),
};
