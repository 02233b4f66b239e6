import { onTestFinished } from 'vitest';
import { Log } from '../../dist/base/log.js';
import { realRuntime } from '../../dist/base/real-runtime.js';
import { WsEndpoint } from '../../dist/cluster/ws-endpoint.js';
import { decodeMessage, encodeMessage } from '../../dist/codec/messages.js';
import { eventually, recordingLogger, SECRET } from '../support/nodes.js';

const CONTROL = 0;

export const HELLO = {
  kind: 'hello',
  lowest: 2,
  highest: 2,
  cluster: 'default',
  name: 'raw',
  origin: 1,
  address: '',
  established: false,
  startedAt: 0,
  heartbeatMs: 60_000,
  client: false,
};

/** What a member says between its hello and its accept. */
export function introOf(run) {
  const now = Date.now();
  return [
    { kind: 'intro', run, machine: 'raw', process: 'raw', past: 0, history: Buffer.alloc(0) },
    { kind: 'time', time: now, wall: now, ageMs: 0, trust: 0, disk: 0, stamp: 0 },
  ];
}

export function frameOf(message, stream = CONTROL) {
  return Buffer.concat([Buffer.of(stream), encodeMessage(message)]);
}

/** An end that holds the secret, and sends what the test tells it to. It keeps the control messages that it gets. */
export function rawEnd(socket) {
  const end = {
    messages: [],
    isClosed: false,
    send: (message) => socket.send(message instanceof Uint8Array ? message : frameOf(message)),
    frame: (frame) => frame[0] === CONTROL && end.messages.push(decodeMessage(frame.subarray(1))),
    closed() {
      end.isClosed = true;
    },
  };
  return end;
}

export function rawEndpoint() {
  const log = new Log(recordingLogger(), realRuntime);
  const endpoint = new WsEndpoint({ host: '127.0.0.1', port: 0 }, { cluster: 'default', secrets: [SECRET], log });
  onTestFinished(() => new Promise((resolve) => endpoint.close(resolve)));
  return endpoint;
}

export function dialRaw(node, endpoint = rawEndpoint()) {
  return new Promise((resolve, reject) => {
    const opened = (socket) => {
      const end = rawEnd(socket);
      resolve(end);
      return end;
    };
    endpoint.dial(node.address, opened, reject);
  });
}

/** The same, once the node has let it in. Its origin is the lowest, so its own accept is the last word. */
export async function joinRaw(node, hello, endpoint) {
  const end = await dialRaw(node, endpoint);
  end.send({ ...HELLO, ...hello });
  if (!hello?.client) for (const message of introOf(hello?.origin ?? HELLO.origin)) end.send(message);
  end.send({ kind: 'accept' });
  await eventually(() => {
    if (!end.messages.some(({ kind }) => kind === 'accept')) throw new Error('It was not accepted.');
  });
  return end;
}
