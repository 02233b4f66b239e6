// A Keyv: on its own Map, on Redis if it is given a server, or else on tablemesh.
import { Keyv } from 'keyv';
import { until } from '../../dist/cli/bench/measure.js';
import { scattered } from '../../dist/cli/bench/rows.js';
import { HOST } from '../harness/servers.js';
import { rateOf } from './callers.js';
import { keyAt, makeRows, rowAt } from './rows.js';

let keyv;
let node;

export async function open({ secret, redis, peers, alone }) {
  if (alone) {
    keyv = new Keyv();
  } else if (redis) {
    const { default: KeyvRedis } = await import('@keyv/redis');
    keyv = new Keyv({ store: new KeyvRedis(`redis://:${secret}@${redis}`), throwOnErrors: true });
  } else {
    const [{ createNode }, { KeyvStore }] = await Promise.all([import('tablemesh'), import('tablemesh/keyv')]);
    node = createNode({ secret, listen: `${HOST}:0`, peers });
    keyv = new Keyv({ store: new KeyvStore({ node }), throwOnErrors: true });
    await node.ready();
  }
}

export function address() {
  return node.address;
}

export async function calls({ count, callers, version }) {
  const { keys, rows } = makeRows({ count, version });
  const write = await rateOf(count, callers, (at) => keyv.set(keys[at], rows[at]));
  const order = scattered(count);
  const read = await rateOf(count, callers, async (at) => {
    if ((await keyv.get(keys[order[at]])).createdAt !== rows[order[at]].createdAt) throw new Error('A read is wrong.');
  });
  return { read, write };
}

/** Redis acknowledges a write before its replicas have it. */
export async function check({ count, version }) {
  const { createdAt } = rowAt(count - 1, { version });
  await until(
    'the last write to reach a replica',
    async () => (await keyv.get(keyAt(count - 1)))?.createdAt === createdAt,
  );
}
