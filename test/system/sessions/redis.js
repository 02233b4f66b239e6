import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { RedisStore } from 'connect-redis';
import { createClient } from 'redis';
import { onTestFinished } from 'vitest';
import { freePort } from '../../support/network.js';
import { eventually, scratchFolder } from '../../support/nodes.js';

/** A Redis server on loopback, and a client of it. */
export async function startRedis() {
  const port = await freePort();
  const flags = ['--bind', '127.0.0.1', '--port', port, '--save', '', '--dir', scratchFolder()];
  const server = spawn('redis-server', flags, { stdio: 'ignore' });
  const ended = once(server, 'exit');
  const url = `redis://127.0.0.1:${port}`;
  const client = await eventually(() =>
    createClient({ url, socket: { reconnectStrategy: false } })
      .on('error', () => {})
      .connect(),
  );
  const stop = async () => {
    if (client.isOpen) client.destroy();
    server.kill('SIGKILL');
    await ended;
  };
  onTestFinished(stop);
  return { url, client, stop };
}

/** With the call that @fastify/session asks for. The tests send it no two requests at once, so it need not be atomic. */
class FastifyRedisStore extends RedisStore {
  compareAndSet(id, generation, session, callback) {
    this.get(id, (error, held) => {
      if (held && (held.__fastifySessionMetadata?.generation ?? id) === generation) this.set(id, session, callback);
      else callback(error ?? Object.assign(new Error('It has changed.'), { code: 'ENOENT' }));
    });
  }
}

/** connect-redis, or for koa-session a store that takes promises and is given the lifetime. */
export function redisStore(framework, client) {
  if (framework === 'express') return new RedisStore({ client });
  if (framework === 'fastify') return new FastifyRedisStore({ client });
  return {
    get: async (id) => JSON.parse(await client.get(id)),
    set: (id, session, ms) =>
      client.set(id, JSON.stringify(session), { PX: ms === 'session' ? 86_400_000 : Math.max(1, ms) }),
    destroy: (id) => client.del(id),
  };
}
