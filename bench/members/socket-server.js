// A Socket.IO server whose clients are all in one room, on tablemesh or on Redis.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { setImmediate as nextTick } from 'node:timers/promises';
import { createAdapter as onRedis } from '@socket.io/redis-adapter';
import Redis from 'ioredis';
import { Server } from 'socket.io';
import { createNode } from 'tablemesh';
import { createAdapter as onMesh } from 'tablemesh/socket.io';
import { until } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';
import { rowAt } from './rows.js';

let io;

export async function serve({ redis, secret, peers }) {
  const node = redis ? undefined : createNode({ secret, listen: `${HOST}:0`, peers });
  await node?.ready();
  const server = createServer().listen(0, HOST);
  io = new Server(server, {
    adapter: node ? onMesh({ node }) : onRedis(new Redis(redis), new Redis(redis)),
    pingInterval: 86_400_000, // it is frozen while the other peer runs
  });
  io.on('connection', (socket) => {
    socket.join('room');
    socket.on('broadcast', async (from, count) => {
      for (let at = from; at < from + count; at++) {
        socket.to('room').emit('row', at, rowAt(at));
        if (at % 100 === 99) await nextTick();
      }
    });
  });
  await once(server, 'listening');
  return { port: server.address().port, address: node?.address };
}

export function linked({ servers }) {
  return until('the other servers', async () => (await io.of('/').adapter.serverCount()) === servers);
}
