// What the twin of the README's app has in place of tablemesh.
import { RedisStore } from 'connect-redis';
import { createClient } from 'redis';

const client = await createClient({ socket: { path: 'redis.sock' } }).connect();

export const sessions = new RedisStore({ client });

export const limits = {
  init({ windowMs }) {
    this.windowMs = windowMs;
  },
  async increment(address) {
    const key = `limit:${address}`;
    const [totalHits, , ms] = await client.multi().incr(key).pExpire(key, this.windowMs, 'NX').pTTL(key).exec();
    return { totalHits, resetTime: new Date(Date.now() + ms) };
  },
  decrement: (address) => client.decr(`limit:${address}`),
  resetKey: (address) => client.del(`limit:${address}`),
};

export const cache = (name, { ttlMs }) => ({
  async fetch(key, load) {
    const options = { condition: 'NX', GET: true, expiration: { type: 'PX', value: ttlMs } };
    const loaded = await load();
    return (await client.set(`${name}:${key}`, loaded, options)) ?? loaded;
  },
});
