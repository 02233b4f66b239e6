// node-redis with client-side caching: the server says when a key that this client has read changes.

import { createClient } from 'redis';
import { timed } from '../../dist/cli/bench/measure.js';
import { parsed, scattered } from '../../dist/cli/bench/rows.js';
import { sum } from '../harness/statistics.js';
import { READ_PASSES } from './local-work.js';
import { checkRows, keyAt, rowAt } from './rows.js';

const LOAD_STEP = 1000;

let client;

export async function open({ host, port, password }) {
  const clientSideCache = { ttl: 0, maxEntries: 0, evictPolicy: 'FIFO' }; // no bound, and no order of use to keep
  client = await createClient({ socket: { host, port }, password, RESP: 3, clientSideCache }).connect();
}

const getMany = (keys) => Promise.all(keys.map(async (key) => JSON.parse(await client.get(key))));

async function load(indexes) {
  for (let from = 0; from < indexes.length; from += LOAD_STEP) {
    const some = indexes.slice(from, from + LOAD_STEP);
    await client.mSet(some.map((index) => [keyAt(index), JSON.stringify(rowAt(index))]));
    await getMany(some.map(keyAt));
  }
  await checkRows({ size: () => client.dbSize(), getMany }, { count: indexes.length });
}

/** The cache holds the reply, so a read is a promise and a parse. */
export async function local({ count }) {
  const indexes = scattered(count);
  if ((await client.dbSize()) === 0) await load(indexes);
  const keys = parsed(indexes.map(keyAt));
  const hits = () => client.clientSideCache.stats().hitCount;
  const before = hits();
  let total = 0;
  globalThis.gc();
  const ms = await timed(async () => {
    for (let pass = 0; pass < READ_PASSES; pass++) {
      for (const key of keys) total += JSON.parse(await client.get(key)).userId;
    }
  });
  if (total !== READ_PASSES * sum(indexes)) throw new Error('A read gave the wrong row.');
  if (hits() - before !== READ_PASSES * count) throw new Error('A read missed the cache.');
  return { get: (ms * 1000) / (READ_PASSES * count) };
}
