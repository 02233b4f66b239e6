import { once } from 'node:events';
import { WebSocket, WebSocketServer } from 'ws';
import * as Y from 'yjs';
import { timed } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';
import { readerOf, setAndGet } from './local-work.js';
import { replicatedWork } from './rows.js';

export { memory, stopWatching, watchPauses } from './meters.js';

const doc = new Y.Doc();
const map = doc.getMap('rows');
const replicas = new Set();

export default replicatedWork({
  ...readerOf(map),
  setMany(keys, rows, from, to) {
    doc.transact(() => {
      for (let at = from; at < to; at++) map.set(keys[at], rows[at]);
    });
  },
  /** Yjs has no acknowledgement. A replica answers a ping once it has applied what came before. */
  settle() {
    for (const socket of replicas) socket.ping();
    return Promise.all(Array.from(replicas, (socket) => once(socket, 'pong')));
  },
});

export function local({ count }) {
  return setAndGet(new Y.Doc().getMap('rows'), count);
}

function broadcast(update) {
  for (const socket of replicas) socket.send(update);
}

export async function found() {
  const server = new WebSocketServer({ host: HOST, port: 0 });
  server.on('connection', (socket) => {
    doc.on('update', broadcast); // a set of listeners: Yjs encodes no update until there is one
    replicas.add(socket);
    socket.on('close', () => replicas.delete(socket)).on('error', () => {});
    socket.send(Y.encodeStateAsUpdate(doc));
  });
  await once(server, 'listening');
  return `${HOST}:${server.address().port}`;
}

export function join({ address }) {
  return timed(() => {
    const socket = new WebSocket(`ws://${address}`, { maxPayload: 0 });
    socket.on('message', (update) => Y.applyUpdate(doc, update));
    return once(socket, 'message');
  });
}

export function linked() {}

export function leave() {}
