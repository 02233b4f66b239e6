import { counted } from '../report/numbers.js';

const SET_AND_GET = {
  set: { label: '`set`, one node', unit: 'µs' },
  get: { label: '`get` of a row read often', unit: 'µs' },
};

export const local = {
  title: 'One process',
  quick: true,
  rows: { tiny: 200, quick: 20_000, full: 100_000 },
  peers: ['tablemesh', 'release', 'map', 'lru-cache', 'ets', 'yjs', 'lmdb', 'redis', 'redis-cached'],
  measures: {
    ...SET_AND_GET,
    firstGet: { label: 'first `get` of a replicated row', unit: 'µs' },
    secondGet: { label: 'second `get`', unit: 'µs' },
  },
  targets: [
    {
      measure: 'get',
      must: [
        { times: 1.3, of: ['map'] },
        { times: 0.5, of: ['ets'] },
      ],
      aim: [{ times: 1, of: ['map'] }],
    },
    {
      measure: 'firstGet',
      must: [
        { times: 1, of: ['map'] },
        { times: 1, of: ['lmdb'] },
        { times: 1, of: ['release'] },
      ],
      aim: [{ times: 1.5, of: ['ets'] }],
    },
    {
      measure: 'set',
      must: [
        { times: 0.35, of: ['yjs'] },
        { times: 1, of: ['release'] },
      ],
      aim: [{ times: 1.5, of: ['ets'] }],
    },
  ],
  run: ({ rows: count, compare }) =>
    compare({ at: counted(count, 'rows'), warmUp: true }, async ({ peer, scope, start }) => {
      const member = await start(scope);
      // In a process of its own, so that the loop of reads meets one kind of store, as a program's would.
      const replica = ['tablemesh', 'release', 'map', 'ets', 'lmdb'].includes(peer) && (await start(scope));
      return async () => ({
        ...(await member.call('local', { count })),
        ...(replica && { firstGet: await replica.call('firstGet', { count }) }),
      });
    }),
};

export const metrics = {
  title: 'The cost of Prometheus metrics',
  rows: local.rows,
  peers: ['tablemesh', 'tablemesh-prometheus'],
  measures: SET_AND_GET,
  targets: Object.keys(SET_AND_GET).map((measure) => ({
    measure,
    peer: 'tablemesh-prometheus',
    must: [{ times: 1.1, of: ['tablemesh'] }],
  })),
  run: ({ rows: count, compare }) =>
    compare({ at: counted(count, 'rows'), warmUp: true }, async ({ scope, start }) => {
      const member = await start(scope);
      return () => member.call('local', { count });
    }),
};
