// A process that holds no rows: a client of tablemesh, or ioredis over TLS. It loads its library only when it connects.
import { readFileSync } from 'node:fs';
import { median, PATIENCE_MS, timed } from '../../dist/cli/bench/measure.js';
import { scattered } from '../../dist/cli/bench/rows.js';
import { rateOf } from './callers.js';
import { makeRows } from './rows.js';

let setup;
let rows;

export function open(given) {
  setup = given;
}

async function ofTablemesh({ secret, peers }) {
  const { connect } = await import('tablemesh/client');
  return (await connect({ secret, peers })).table('rows');
}

async function ofMember({ secret, peers }) {
  const node = (await import('tablemesh')).createNode({ secret, peers });
  await node.ready();
  return node.table('rows');
}

/** A write waits for both replicas, as tablemesh's does. The writes of one turn share a `WAIT`, which blocks the connection. */
async function ofRedis({ secret, host, port, cert }) {
  const { Redis } = await import('ioredis');
  const redis = new Redis({ host, port, password: secret, tls: { ca: readFileSync(cert) } });
  let waiting;
  const wait = async () => {
    await new Promise((resolve) => process.nextTick(resolve));
    waiting = undefined;
    if ((await redis.wait(2, PATIENCE_MS)) < 2) throw new Error('A replica did not acknowledge.');
  };
  return {
    get: async (key) => JSON.parse(await redis.get(key)),
    set(key, row) {
      waiting ??= wait();
      return Promise.all([redis.set(key, JSON.stringify(row)), waiting]);
    },
  };
}

/** Milliseconds from before the import to the first read. */
export function connect() {
  return timed(async () => {
    rows = await (setup.cert ? ofRedis : setup.asMember ? ofMember : ofTablemesh)(setup);
    await rows.get('first');
  });
}

async function medianUs(count, call) {
  const times = [];
  while (times.length < count) times.push(1000 * (await timed(() => call(times.length))));
  return median(times);
}

export async function calls({ count, callers, version }) {
  const made = makeRows({ count, version });
  const order = scattered(count);
  const set = (at) => rows.set(made.keys[at], made.rows[at]);
  const get = async (at) => {
    if ((await rows.get(made.keys[order[at]])).createdAt !== made.rows[order[at]].createdAt)
      throw new Error('A read is wrong.');
  };
  const few = Math.ceil(count / 10);
  return {
    setRate: await rateOf(count, callers, set),
    getRate: await rateOf(count, callers, get),
    set: await medianUs(few, set),
    get: await medianUs(few, get),
  };
}
