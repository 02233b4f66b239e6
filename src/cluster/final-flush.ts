import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ConnectionOptions, TLSSocket } from 'node:tls';
import { Worker } from 'node:worker_threads';
import { MIB } from '../base/limits.js';
import type { HostAndPort } from './address.js';
import type { SharedKey } from './secret.js';

// A TLS socket takes one write in each turn of the event loop, and a process that exits has no further turn. So a
// thread posts what is left of each link's stream to the other end, which reads on from there.

/** How long an exit waits for the thread to start, which takes 30 ms on a quiet machine, and then for the peers. */
const START_MS = 5000;
const ANSWER_MS = 2000;
/** The peers get a millisecond more for each of these. */
const BYTES_PER_MS = 10_000;
const MAX_BYTES = 256 * MIB;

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
  readonly connection: TLSSocket;
  readonly key: SharedKey;
  /** Where the other end listens. */
  readonly to: HostAndPort;
}

/** Both ends of a connection come to the same, and nobody else can. */
function nameOf(connection: TLSSocket): string {
  return connection.exportKeyingMaterial(16, 'tablemesh final flush', Buffer.alloc(0)).toString('hex');
}

function requestOf(connection: TLSSocket): Buffer {
  const { writableBuffer } = connection as unknown as { writableBuffer: { chunk: Buffer }[] };
  const rest = Buffer.concat(writableBuffer.map(({ chunk }) => chunk));
  const path = `/${nameOf(connection)}/${connection.bytesWritten - rest.length}`;
  return Buffer.concat([
    Buffer.from(`POST ${path} HTTP/1.1\r\nHost: tablemesh\r\nContent-Length: ${rest.length}\r\n\r\n`),
    rest,
  ]);
}

/** Blocks until the other ends have what `say` and earlier calls wrote, or the time is up. Returns whether any has. */
export function sendFinalFlush(closings: readonly Closing[], tls: ConnectionOptions, say: () => void): boolean {
  for (const { connection } of closings) connection.cork();
  say();
  const open = closings.filter(({ connection }) => connection.writable);
  const outcomes = new Int32Array(new SharedArrayBuffer(4 * open.length));
  try {
    if (open.length === 0) return false;
    const posts = open.map(({ connection, key, to }) => ({
      options: { ...tls, ...to },
      identity: key.id,
      psk: key.key,
      request: requestOf(connection),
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
    for (const [at, { connection }] of open.entries()) if (outcomes[at] !== 1) connection.uncork();
  }
}

/** Answers once the connection that the request names has been given the rest of its stream. */
export function receiveFinalFlush(
  request: IncomingMessage,
  response: ServerResponse,
  connections: Iterable<TLSSocket>,
): void {
  const [, name, offset] = request.url?.split('/') ?? [];
  const isPost = request.method === 'POST' && Number(request.headers['content-length']) <= MAX_BYTES;
  const connection = isPost && [...connections].find((one) => one.readable && nameOf(one) === name);
  if (!connection) {
    request.socket.destroy();
    return;
  }
  const parts: Buffer[] = [];
  const resume = (): void => {
    if (connection.bytesRead !== Number(offset) || !connection.readable) return;
    connection.off('data', resume).push(Buffer.concat(parts));
    response.end();
  };
  request.on('error', () => {}).on('data', (part: Buffer) => parts.push(part));
  request.on('end', () => {
    connection.on('data', resume);
    response.once('close', () => connection.off('data', resume));
    resume();
  });
}
