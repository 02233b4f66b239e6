// The floor of an acknowledged write: a row goes to each replica as JSON, which keeps the bytes and answers.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { connect } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { HOST } from '../harness/servers.js';
import { replicatedWork } from './rows.js';

const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' };
const ACK = Buffer.alloc(9);
const replicas = [];
const rows = new Map();
let unread = [];
let psk;
let owed = 0;
let settled;

function held() {
  for (const message of unread) rows.set(...JSON.parse(message));
  unread = [];
  return rows;
}

export function open({ secret }) {
  psk = createHash('sha256').update(secret).digest();
}

export default replicatedWork({
  size: () => held().size,
  getMany: (keys) => keys.map((key) => held().get(key)),
  setMany(keys, values, from, to) {
    for (let at = from; at < to; at++) {
      const message = Buffer.from(JSON.stringify([keys[at], values[at]]));
      for (const replica of replicas) replica.send(message);
      owed += replicas.length;
    }
  },
  settle: () =>
    new Promise((resolve) => {
      settled = resolve;
    }),
});

export async function found() {
  const server = createServer({ ...TLS, pskCallback: () => psk }).listen(0, HOST);
  new WebSocketServer({ server }).on('connection', (replica) =>
    replicas.push(replica.on('message', () => --owed || settled())),
  );
  await once(server, 'listening');
  return `${server.address().port}`;
}

export async function join({ address }) {
  const pskCallback = () => ({ identity: 'bench', psk });
  const createConnection = () =>
    connect({ ...TLS, host: HOST, port: Number(address), pskCallback, checkServerIdentity() {} });
  const writer = new WebSocket('ws://bench/', { createConnection, generateMask: (mask) => mask.fill(0) });
  writer.on('message', (message) => unread.push(message) && writer.send(ACK));
  await once(writer, 'open');
}

export function linked() {}
