// The client of one redis-server or valkey-server.

import { linkSync, readFileSync, renameSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import { Redis } from 'ioredis';
import { PATIENCE_MS, timed, until } from '../../dist/cli/bench/measure.js';
import { scattered } from '../../dist/cli/bench/rows.js';
import { boardWork } from './board.js';
import { timeIncrements } from './increments.js';
import { keyAt, replicatedWork } from './rows.js';
import { timeTransfers } from './transfers.js';

const MAX_ROUND_TRIPS = 2000;

let redis;
let address;
let dumpFile;
let access;
let replicaCount = 0;
/** The write that the next WAIT follows. Sending both before either answer makes them one round trip. */
let lastWrite;

export async function open({ host, port, password, folder, overFile, cert }) {
  access = { host, port, cert };
  const tls = cert && { ca: readFileSync(cert) };
  address = `${host}:${port}`;
  redis = new Redis(overFile ? { path: joinPath(folder, 's'), password } : { host, port, password, tls });
  dumpFile = joinPath(folder, 'dump.rdb');
  await redis.ping();
}

export function overTls() {
  return access;
}

const work = replicatedWork({
  size: () => redis.dbsize(),
  getMany: async (keys) => (keys.length > 0 ? await redis.mget(keys) : []).map((text) => JSON.parse(text)),
  setMany(keys, rows, from, to) {
    if (to - from === 1) {
      lastWrite = redis.set(keys[from], JSON.stringify(rows[from]));
      return;
    }
    const pipeline = redis.pipeline();
    for (let at = from; at < to; at++) pipeline.set(keys[at], JSON.stringify(rows[at]));
    lastWrite = pipeline.exec();
  },
  async settle() {
    const [, copies] = await Promise.all([lastWrite, redis.wait(replicaCount, PATIENCE_MS)]);
    if (copies < replicaCount) throw new Error(`Only ${copies} replicas acknowledged.`);
  },
});
export default work;

/** A read is a round trip, and a parse. */
export async function local({ count }) {
  if ((await redis.dbsize()) === 0) await work.load({ count });
  const indexes = scattered(count, Math.min(count, MAX_ROUND_TRIPS));
  const keys = indexes.map(keyAt);
  const ms = await timed(async () => {
    for (const [at, key] of keys.entries()) {
      if (JSON.parse(await redis.get(key)).userId !== indexes[at]) throw new Error('A read gave the wrong row.');
    }
  });
  return { get: (ms * 1000) / keys.length };
}

const connections = [];

function connect({ callers }) {
  while (connections.length < callers) connections.push(redis.duplicate());
  return Promise.all(connections.map((connection) => connection.ping()));
}

/** `WATCH` needs a connection for each caller. A try is two round trips, and one that fails has nothing to wait for. */
export async function transfers(plan) {
  await connect(plan);
  const transfer = async (from, to, caller) => {
    const own = connections[caller];
    for (let made; !made; ) {
      const [, [, balances]] = await own.pipeline().watch(from, to).mget(from, to).exec();
      const writes = own.multi().mset(from, Number(balances[0]) - 1, to, Number(balances[1]) + 1);
      const [result, copies] = await Promise.all([writes.exec(), own.wait(replicaCount, PATIENCE_MS)]);
      if (copies < replicaCount) throw new Error(`Only ${copies} replicas acknowledged.`);
      made = result;
    }
  };
  return timeTransfers(plan, transfer, async (keys) => (await redis.mget(keys)).map(Number));
}

/** The better of one connection for all callers, and one for each: `WAIT` blocks the connection that it is sent on. */
export async function increments(plan) {
  await connect(plan);
  const through = (pick) =>
    timeIncrements(plan, async (caller) => {
      const [total, copies] = await Promise.all([
        pick(caller).incr('total'),
        pick(caller).wait(replicaCount, PATIENCE_MS),
      ]);
      if (copies < replicaCount) throw new Error(`Only ${copies} replicas acknowledged.`);
      return total;
    });
  const own = await through((caller) => connections[caller]);
  if (plan.callers === 1) return own;
  const shared = await through(() => redis);
  return shared.rate > own.rate ? shared : own;
}

export function found() {
  return address;
}

export function join({ address: primary }) {
  const synced = async () => (await redis.info('replication')).includes('master_link_status:up');
  return timed(async () => {
    await redis.replicaof(...primary.split(':'));
    await until('the Redis replica to sync', synced, 2);
  });
}

/** After a diskless sync the stream of writes starts only at the replica's first acknowledgement. */
export async function linked({ replicas }) {
  replicaCount = replicas;
  await redis.publish('linked', '');
  await redis.wait(replicas, PATIENCE_MS);
}

export function leave() {}

export async function memory() {
  return Number(/used_memory:(\d+)/.exec(await redis.info('memory'))[1]);
}

export async function resident() {
  return Number(/used_memory_rss:(\d+)/.exec(await redis.info('memory'))[1]);
}

export async function remove({ count, keepEvery }) {
  if (!keepEvery) return redis.flushall();
  for (let from = 0; from < count; from += 1000) {
    const indexes = Array.from({ length: Math.min(1000, count - from) }, (_, at) => from + at);
    await redis.pipeline(indexes.filter((index) => index % keepEvery).map((index) => ['del', keyAt(index)])).exec();
  }
}

export async function dump({ path }) {
  const free = async () => (await redis.info('persistence')).includes('rdb_bgsave_in_progress:0');
  await until('the fork of the last sync to end', free);
  const ms = await timed(() => redis.save());
  renameSync(dumpFile, path);
  return ms;
}

export function restore({ path }) {
  linkSync(path, dumpFile);
  return timed(() => redis.debug('RELOAD', 'NOSAVE'));
}

export const { fillBoard, timeBoard } = boardWork({
  setMany: (players) => redis.pipeline(players.map(({ id, points }) => ['zadd', 'board', points, id])).exec(),
  top: () => redis.zrevrange('board', 0, 9),
  rank: (id) => redis.zrevrank('board', id),
});
