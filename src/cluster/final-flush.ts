import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ConnectionOptions } from 'node:tls';
import { Worker } from 'node:worker_threads';
import { MIB } from '../base/limits.js';
import { orElse } from '../base/process-identity.js';
import { MessageCodec } from '../codec/layout.js';
import type { HostAndPort } from './address.js';
import type { WsSocket } from './ws-socket.js';

// A socket takes only so much in one turn of the event loop, and a process that exits has no further turn. So a thread
// posts the frames that are left of each link to the other end, which reads on from there.

/** How long an exit waits for the thread to start, which takes 30 ms on a quiet machine, and then for the peers. */
const START_MS = 5000;
const ANSWER_MS = 2000;
/** The peers get a millisecond more for each of these. */
const BYTES_PER_MS = 10_000;
const MAX_BYTES = 256 * MIB;

const BODY = new MessageCodec({ frames: [1, { first: 'whole', frames: ['list', 'bytes'] }] } as const);

/** It runs on its own, so that no bundler need know of it. */
const SENDER = `
const { posts, outcomes, started } = process.getBuiltinModule('worker_threads').workerData;
posts.forEach(({ options, identity, psk, request }, at) => {
  const pskCallback = () => ({ identity, psk });
  const socket = process.getBuiltinModule('tls').connect({ ...options, pskCallback, ca: [], checkServerIdentity() {} });
  const end = (outcome) => {
    Atomics.compareExchange(outcomes, at, 0, outcome);
    Atomics.notify(outcomes, at);
  };
  socket.on('data', () => end(1)).on('error', () => end(2)).on('close', () => end(2));
  socket.on('secureConnect', () =>
    socket.isSessionReused() && !socket.getPeerX509Certificate() ? socket.write(request) : socket.destroy());
});
Atomics.store(started, 0, 1);
Atomics.notify(started, 0);`;

export interface Closing {
  readonly socket: WsSocket;
  /** Where the other end listens. */
  readonly to: HostAndPort;
}

function requestOf({ handshake, unsent }: WsSocket): Buffer {
  const body = BODY.encode({ kind: 'frames', first: unsent.first, frames: unsent.frames as Buffer[] });
  const head = `POST /${handshake.name} HTTP/1.1\r\nHost: tablemesh\r\nContent-Length: ${body.length}\r\n\r\n`;
  return Buffer.concat([Buffer.from(head), body]);
}

/** Blocks until the other ends have what `say` and earlier calls wrote, or the time is up. Returns whether any has. */
export function sendFinalFlush(closings: readonly Closing[], tls: ConnectionOptions, say: () => void): boolean {
  for (const { socket } of closings) socket.connection.cork();
  say();
  const open = closings.filter(({ socket }) => socket.connection.writable);
  const outcomes = new Int32Array(new SharedArrayBuffer(4 * open.length));
  try {
    if (open.length === 0) return false;
    const posts = open.map(({ socket, to }) => ({
      options: { ...tls, ...to },
      identity: socket.handshake.key.id,
      psk: socket.handshake.key.key,
      request: requestOf(socket),
    }));
    const started = new Int32Array(new SharedArrayBuffer(4));
    new Worker(SENDER, { eval: true, execArgv: [], env: {}, workerData: { posts, outcomes, started } })
      .on('error', () => {})
      .unref();
    if (Atomics.wait(started, 0, 0, START_MS) === 'timed-out') return false;
    const endsAt = Date.now() + ANSWER_MS + posts.reduce((ms, { request }) => ms + request.length / BYTES_PER_MS, 0);
    for (const at of outcomes.keys()) Atomics.wait(outcomes, at, 0, Math.max(0, endsAt - Date.now()));
    return outcomes.includes(1);
  } finally {
    // The link itself may still take it.
    for (const [at, { socket }] of open.entries()) if (outcomes[at] !== 1) socket.connection.uncork();
  }
}

/** Answers once the link that the request names has been given the rest of its frames. */
export function receiveFinalFlush(
  request: IncomingMessage,
  response: ServerResponse,
  sockets: Iterable<WsSocket>,
): void {
  const isPost = request.method === 'POST' && Number(request.headers['content-length']) <= MAX_BYTES;
  const socket = isPost && [...sockets].find(({ handshake }) => request.url === `/${handshake.name}`);
  if (!socket) {
    request.socket.destroy();
    return;
  }
  const parts: Buffer[] = [];
  request.on('error', () => {}).on('data', (part: Buffer) => parts.push(part));
  request.on('end', () => {
    const rest = orElse(() => BODY.decode(Buffer.concat(parts)), undefined);
    if (rest) socket.finish(rest.first, rest.frames, () => response.end());
    else request.socket.destroy();
  });
}
