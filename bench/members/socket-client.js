// One client of each server. The first has its server broadcast, and the others must hear every row in order.

import { once } from 'node:events';
import { io } from 'socket.io-client';
import { median, timed } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';

let speaker;
let listeners;
let sent = 0;

export async function connect({ ports }) {
  const sockets = ports.map((port) => io(`http://${HOST}:${port}`, { transports: ['websocket'], forceNew: true }));
  await Promise.all(sockets.map((socket) => once(socket, 'connect')));
  [speaker, ...listeners] = sockets;
}

function broadcast(count) {
  const from = sent;
  sent += count;
  speaker.emit('broadcast', from, count);
  const heardBy = (socket) =>
    new Promise((resolve, reject) => {
      let next = from;
      socket.off('row').on('row', (at, row) => {
        if (at !== next++ || typeof row !== 'object') reject(new Error(`Broadcast ${at} came out of turn.`));
        if (next === sent) resolve();
      });
    });
  return Promise.all(listeners.map(heardBy));
}

export async function rate({ count }) {
  return (1000 * count) / (await timed(() => broadcast(count)));
}

export async function latency({ count }) {
  const times = [];
  while (times.length < count) {
    const startedAt = performance.now();
    await broadcast(1);
    times.push(performance.now() - startedAt);
  }
  return 1000 * median(times);
}
