import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { startCluster } from '../../dist/cli/bench/cluster.js';
import { startNodeMember } from '../harness/member.js';
import { freePort, HOST } from '../harness/servers.js';
import { counted } from '../report/numbers.js';

export const BULK_ROWS = { tiny: 300, quick: 30_000, full: 1_000_000 };
export const PAUSE_BOUNDS = { must: [{ limit: 25 }], aim: [{ limit: 10 }] };

/** What `work` gives, and how much it added to the member's memory, in bytes a row. */
export async function weighed(member, count, work) {
  const empty = await member.call('memory');
  const weigh = async () => ((await member.call('memory')) - empty) / count;
  const ms = await work();
  return { ms, memory: await weigh(), weigh };
}

/** What `work` gives, and the longest that any of the members' event loops paused meanwhile. */
export async function watched(members, work) {
  await Promise.all(members.map((member) => member.call('watchPauses')));
  const ms = await work();
  return { ms, pause: Math.max(0, ...(await Promise.all(members.map((member) => member.call('stopWatching'))))) };
}

/** Where every holder takes part in a join, there are three. Any other replica speaks to its source alone. */
const HOLDERS = { tablemesh: 3, 'tablemesh-tls': 3, mnesia: 3, redis: 1, valkey: 1, yjs: 1 };

async function joinOnce({ peer, start }, scope, { address }, count) {
  const joiner = await start(scope);
  const { ms, memory, weigh } = await weighed(joiner, count, () => joiner.call('join', { address }));
  await joiner.call('check', { count });
  const figures = { join: ms, memory };
  if (peer === 'tablemesh') {
    await joiner.call('readAll', { count });
    figures.memoryRead = await weigh();
  }
  await joiner.call('leave');
  return figures;
}

/** A join of its own, since the timers that find the pauses would slow only the peers that have them. */
async function joinPauses({ start }, scope, { writer, replicas, address }) {
  const joiner = await start(scope);
  const served = await watched([writer, ...replicas], () => watched([joiner], () => joiner.call('join', { address })));
  await joiner.call('leave');
  return { joinPause: served.pause, joinerPause: served.ms.pause };
}

export async function dumpAndRestore({ peer, start }, scope, source, range) {
  const path = join(scope.folder(), 'dump');
  const dumped = await watched(peer === 'tablemesh' ? [source] : [], () => source.call('dump', { path }));
  const reader = await start(scope);
  const restore = await reader.call('restore', { path });
  await reader.call('check', range);
  return { dump: dumped.ms, restore, ...(peer === 'tablemesh' && { dumpPause: dumped.pause }) };
}

/** The `dataDir` of a node that wrote the rows and closed. */
async function writtenDataDir({ scope, start }, count) {
  const dataDir = scope.folder();
  await scope.during(async (inner) => {
    const writer = await start(inner);
    await writer.call('startFrom', { dataDir });
    await writer.call('load', { count });
    await writer.call('leave');
  });
  return dataDir;
}

/** From a copy, since a start may rewrite the folder. */
async function startOnce({ start }, scope, written, count) {
  const dataDir = scope.folder();
  cpSync(written, dataDir, { recursive: true });
  const member = await start(scope);
  const ms = await member.call('startFrom', { dataDir });
  await member.call('check', { count });
  return { start: ms };
}

export const bulk = {
  title: 'A whole table',
  quick: true,
  rows: BULK_ROWS,
  peers: ['tablemesh', 'tablemesh-tls', 'redis', 'valkey', 'mnesia', 'yjs', 'ets', 'map'],
  measures: {
    join: { label: 'a node joins', unit: 'ms' },
    dump: { label: 'dump', unit: 'ms' },
    restore: { label: 'restore', unit: 'ms' },
    start: { label: 'start from a `dataDir`', unit: 'ms' },
    memory: { label: 'memory a row on a replica', unit: 'B' },
    memoryRead: { label: 'memory a row once every row was read', unit: 'B' },
    joinPause: { label: 'longest pause serving a join', unit: 'ms' },
    joinerPause: { label: 'longest pause of the node that joins', unit: 'ms' },
    dumpPause: { label: 'longest pause in a dump', unit: 'ms' },
  },
  targets: [
    {
      measure: 'join',
      must: [
        { times: 0.6, of: ['redis'] },
        { times: 1, of: ['mnesia'] },
      ],
      aim: [{ times: 0.5, of: ['mnesia'] }],
    },
    { measure: 'dump', must: [{ times: 1, of: ['ets'] }], aim: [{ times: 0.5, of: ['ets'] }] },
    { measure: 'restore', must: [{ times: 0.6, of: ['redis'] }], aim: [{ times: 0.35, of: ['redis'] }] },
    {
      measure: 'start',
      must: [{ times: 0.6, of: ['redis'], measure: 'restore' }],
      aim: [{ times: 0.35, of: ['redis'], measure: 'restore' }],
    },
    { measure: 'memory', must: [{ times: 0.75, of: ['redis'] }], aim: [{ times: 0.6, of: ['redis'] }] },
    {
      measure: 'memoryRead',
      must: [{ times: 1, of: ['map'], measure: 'memory' }],
      aim: [{ times: 0.7, of: ['map'], measure: 'memory' }],
    },
    { measure: 'joinerPause', ...PAUSE_BOUNDS },
    { measure: 'joinPause', ...PAUSE_BOUNDS },
    { measure: 'dumpPause', ...PAUSE_BOUNDS },
  ],
  run: ({ rows: count, compare }) =>
    compare({ at: counted(count, 'rows') }, async (entrant) => {
      const { peer, scope, start } = entrant;
      const load = (member) => member.call('load', { count });
      if (HOLDERS[peer]) {
        const dataDir = peer === 'tablemesh' && (await writtenDataDir(entrant, count));
        const cluster = await startCluster(entrant, HOLDERS[peer], load);
        const dumps = ['tablemesh', 'redis', 'valkey'].includes(peer);
        return async () => ({
          ...(await scope.during((inner) => joinOnce(entrant, inner, cluster, count))),
          ...(['tablemesh', 'yjs'].includes(peer) &&
            (await scope.during((inner) => joinPauses(entrant, inner, cluster)))),
          ...(dumps && (await scope.during((inner) => dumpAndRestore(entrant, inner, cluster.writer, { count })))),
          ...(dataDir && (await scope.during((inner) => startOnce(entrant, inner, dataDir, count)))),
        });
      }
      // A table that stands alone is loaded and weighed once: its memory does not vary.
      const source = await start(scope);
      const { memory } = await weighed(source, count, () => load(source));
      await source.call('check', { count });
      return async (round) => ({
        ...(round === 0 && { memory }),
        ...(peer === 'ets' && (await scope.during((inner) => dumpAndRestore(entrant, inner, source, { count })))),
      });
    }),
};

const MISSED = 100;

export const catchUp = {
  title: 'Catching up',
  quick: true,
  rows: BULK_ROWS,
  peers: ['tablemesh'],
  measures: {
    bytes: { label: `bytes to catch up on ${MISSED} missed writes`, unit: 'B' },
    share: { label: 'catching up, against a full sync', unit: '%' },
  },
  targets: [{ measure: 'share', must: [{ limit: 0.1 }] }],
  run: ({ rows: count, compare }) =>
    compare({ at: counted(count, 'rows') }, async ({ scope, start }) => {
      const relay = await startNodeMember(scope, 'relay');
      const behindRelay = async () => {
        const [advertise, port] = [await relay.call('listen'), await freePort()];
        await relay.call('lead', { from: advertise, port });
        return [await start(scope, { node: { listen: `${HOST}:${port}`, advertise } }), advertise];
      };
      const [writer, address] = await behindRelay();
      await writer.call('found');
      await writer.call('load', { count });
      const [replica] = await behindRelay();
      await replica.call('join', { address });
      const fullSync = await relay.call('carried');
      const linked = (replicas) => Promise.all([writer, replica].map((member) => member.call('linked', { replicas })));
      return async (round) => {
        const missed = { count: Math.min(MISSED, count), version: round + 1 };
        await relay.call('cut');
        await linked(0);
        await writer.call('load', missed);
        await relay.call('heal');
        await linked(1);
        await Promise.all([writer, replica].map((member) => member.call('catchUp')));
        const bytes = await relay.call('carried');
        await replica.call('check', { ...missed, size: count });
        return { bytes, share: (100 * bytes) / fullSync };
      };
    }),
};
