import { setTimeout as sleep } from 'node:timers/promises';
import { startCluster } from '../../dist/cli/bench/cluster.js';
import { counted } from '../report/numbers.js';
import { idleCost } from './nodes.js';

const CALLERS = 64;
const THREE = '3 nodes';
const CALLS = {
  rate: { label: `increments of ${CALLERS} callers`, unit: 'calls/s', higher: true },
  single: { label: 'one increment, median', unit: 'µs' },
};

/** The first replica founds the group, and so leads it. */
async function startGroup(entrant, size, optionsOf = () => ({})) {
  const start = (scope) => entrant.start(scope, { node: optionsOf(scope) });
  const cluster = await startCluster({ ...entrant, start }, size);
  const members = [...cluster.replicas, cluster.writer];
  for (const member of members) await member.call('openAtomic', { voters: size });
  return { ...cluster, members };
}

async function timeCalls(caller, count, singles) {
  const { rate } = await caller.call('increments', { count, callers: CALLERS });
  const { medianUs } = await caller.call('increments', { count: Math.ceil(singles), callers: 1 });
  return { rate, single: medianUs };
}

export const atomic = {
  title: 'Atomic calls',
  rows: { tiny: 128, quick: 6400, full: 32_000 },
  peers: ['tablemesh', 'redis'],
  measures: {
    ...CALLS,
    idleCpu: { label: 'idle CPU of a node with an `Atomic`, of one core', unit: '%' },
    idleBytes: { label: 'idle traffic to a node with an `Atomic`', unit: 'B/s' },
  },
  targets: [
    { measure: 'rate', at: THREE, must: [{ times: 1.5, of: ['redis'] }] },
    { measure: 'single', at: THREE, must: [{ times: 2, of: ['redis'] }], aim: [{ times: 1.3, of: ['redis'] }] },
  ],
  async run({ rows, size, nodes = size === 'full' ? [3, 10, 30] : [3], compare }) {
    for (const members of nodes) {
      const count = Math.ceil((3 * rows) / members);
      await compare({ at: `${members} nodes`, warmUp: true }, async (entrant) => {
        const isOurs = entrant.peer === 'tablemesh';
        const cluster = await (isOurs ? startGroup : startCluster)(entrant, members);
        return async (round) => {
          const restMs = size === 'tiny' || round < 0 ? 100 : 2000;
          if (isOurs) await sleep(restMs / 2);
          const idle = isOurs && (await idleCost(cluster.members, undefined, restMs));
          return { ...idle, ...(await timeCalls(cluster.writer, count, count / 8)) };
        };
      });
    }
  },
};

export const transactions = {
  title: 'Transactions',
  rows: { tiny: 640, quick: 3200, full: 12_800 },
  peers: ['tablemesh', 'redis', 'mnesia'],
  measures: {
    spread: { label: `transfers of ${CALLERS} callers, among 10,000 accounts`, unit: 'calls/s', higher: true },
    hot: { label: `transfers of ${CALLERS} callers, all from one account`, unit: 'calls/s', higher: true },
  },
  targets: [{ measure: 'spread', must: [{ times: 1, of: ['redis', 'mnesia'] }] }],
  run: ({ rows: count, compare }) =>
    compare({ at: THREE, warmUp: true }, async (entrant) => {
      const { writer } = await (entrant.peer === 'tablemesh' ? startGroup : startCluster)(entrant, 3);
      return async () => ({
        spread: await writer.call('transfers', { count, callers: CALLERS, hot: false }),
        hot: await writer.call('transfers', {
          count: Math.max(CALLERS, Math.ceil(count / 20)),
          callers: CALLERS,
          hot: true,
        }),
      });
    }),
};

export const durable = {
  title: 'Atomic calls, synced to disk',
  rows: { tiny: 128, quick: 1600, full: 6400 },
  peers: ['tablemesh', 'etcd'],
  measures: CALLS,
  targets: ['rate', 'single'].map((measure) => ({ measure, must: [{ times: 1, of: ['etcd'] }] })),
  run: ({ rows: count, compare }) =>
    compare({ at: `3 nodes, ${counted(count, 'calls')} a run`, warmUp: true }, async (entrant) => {
      const caller =
        entrant.peer === 'etcd'
          ? await entrant.start(entrant.scope)
          : (await startGroup(entrant, 3, (scope) => ({ dataDir: scope.folder() }))).writer;
      return () => timeCalls(caller, count, count / 8);
    }),
};

export const failover = {
  title: 'A change of leader',
  rows: { tiny: 100, quick: 30_000, full: 300_000 },
  peers: ['tablemesh'],
  measures: {
    joined: { label: 'the longest atomic call, while a node joins', unit: 'ms' },
    closed: { label: 'the longest atomic call, as the leader closes', unit: 'ms' },
    killed: { label: 'the longest atomic call, as the leader is killed', unit: 'ms' },
  },
  targets: [
    { measure: 'closed', must: [{ limit: 100 }] },
    { measure: 'killed', must: [{ limit: 1000 }] },
  ],
  run: ({ rows, compare }) =>
    compare({ at: `4 or 5 nodes, ${counted(rows, 'rows')}` }, async (entrant) => async () => {
      const scope = entrant.scope.inner();
      const { writer, replicas, address } = await startGroup({ ...entrant, scope }, 4);
      await writer.call('write', { from: 0, count: rows, perTick: 1000 });
      const joiner = await entrant.start(scope);
      const members = [writer, ...replicas];
      const longestCall = async (fault) => {
        const leads = await Promise.all(members.map((member) => member.call('leads')));
        const caller = members[leads.indexOf(false)];
        await caller.call('keepCalling');
        await fault(leads.indexOf(true));
        return caller.call('longestCall');
      };
      const joined = await longestCall(async () => {
        await joiner.call('join', { address });
        await joiner.call('openAtomic', { voters: 5 });
        members.push(joiner);
      });
      // The answer to its last call never comes.
      const killed = await longestCall((at) =>
        members
          .splice(at, 1)[0]
          .call('die')
          .catch(() => {}),
      );
      const closed = await longestCall((at) => members.splice(at, 1)[0].call('leave'));
      const figures = { joined, killed, closed };
      await scope.close();
      return figures;
    }),
};
