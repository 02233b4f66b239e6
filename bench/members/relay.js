// Stands between two nodes: it counts the bytes on the wire, TLS included, and can cut them off from each other.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { HOST } from '../harness/servers.js';

const sockets = new Set();
const targets = new Map();
let bytes = 0;
let isCut = false;

function forward(from, to) {
  sockets.add(from);
  from.on('data', (part) => {
    bytes += part.length;
  });
  from.on('error', () => {}).pipe(to);
  from.on('close', () => {
    sockets.delete(from);
    to.destroy();
  });
}

/** An address for a node to advertise. */
export async function listen() {
  const server = createServer({ noDelay: true }, (socket) => {
    if (isCut || !targets.has(address)) return socket.destroy();
    const onward = connect({ host: HOST, port: targets.get(address), noDelay: true });
    forward(socket, onward);
    forward(onward, socket);
  });
  await once(server.listen(0, HOST), 'listening');
  const address = `${HOST}:${server.address().port}`;
  return address;
}

export function lead({ from, port }) {
  targets.set(from, port);
}

export function cut() {
  isCut = true;
  for (const socket of sockets) socket.destroy();
}

export function heal() {
  isCut = false;
  bytes = 0;
}

/** In both directions, since the start or the last `heal`. */
export function carried() {
  return bytes;
}
