// A process that counts hits: in express-rate-limit's store of a release of tablemesh, or in Redis.

import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import Redis from 'ioredis';
import { median, timed } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';

const WINDOW_MS = 86_400_000;
/** Enough that each node counts its share of them. */
const CLIENTS = 1000;
/** One trip that counts and begins the window, as the limiters' Redis stores make. */
const HIT = `local total = redis.call('INCR', KEYS[1])
  if total == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
  return { total, redis.call('PTTL', KEYS[1]) }`;

let hit;
let request;
const totals = Array(CLIENTS).fill(0);

/** Gives the node's address. */
export async function serve({ redis: server, folder = join(import.meta.dirname, '../..'), secret, peers }) {
  if (server) {
    const redis = new Redis(server);
    redis.defineCommand('hit', { numberOfKeys: 1, lua: HIT });
    hit = async (key) => (await redis.hit(key, WINDOW_MS))[0];
    request = () => redis.ping();
    return undefined;
  }
  const load = (file) => import(pathToFileURL(join(folder, 'dist', file)));
  const node = (await load('index.js')).createNode({ secret, listen: `${HOST}:0`, peers });
  const store = new (await load('integrations/rate-limit/express.js')).RateLimitStore({ node });
  store.init({ windowMs: WINDOW_MS });
  node.channels.handle('echo', (key) => key);
  hit = async (key) => (await store.increment(key)).totalHits;
  let other;
  request = (key) => {
    other ??= node.members()[1].name;
    return node.channels.request(other, 'echo', key);
  };
  await node.ready();
  return node.address;
}

async function time({ count, callers }, call) {
  const times = [];
  let next = 0;
  const caller = async () => {
    while (next < count) {
      const startedAt = performance.now();
      await call(next++ % CLIENTS);
      times.push(performance.now() - startedAt);
    }
  };
  const ms = await timed(() => Promise.all(Array.from({ length: callers }, caller)));
  return { rate: (1000 * count) / ms, medianUs: 1000 * median(times) };
}

export function hits(work) {
  return time(work, async (client) => {
    const expected = ++totals[client];
    const total = await hit(`client ${client}`);
    if (total !== expected) throw new Error(`A hit gave ${total}, not ${expected}.`);
  });
}

export function requests(work) {
  return time(work, (client) => request(`client ${client}`));
}
