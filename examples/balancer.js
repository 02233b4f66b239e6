import { createServer, request as send } from 'node:http';
import { connect } from 'node:net';
import { pipeline } from 'node:stream';

/** Hands each request and WebSocket to the next of `ports`, whatever its cookie. A port that refuses is passed over. */
export function createBalancer(ports) {
  let turn = 0;
  // A request counts on from its own first port, since others take turns while it waits.
  const connectToNext = (first = turn++, tried = 0) =>
    new Promise((resolve, reject) => {
      const socket = connect(ports[(first + tried) % ports.length], '127.0.0.1', () => resolve(socket));
      socket.on('error', reject);
    }).catch(() => (tried + 1 < ports.length ? connectToNext(first, tried + 1) : undefined));

  async function forward(request, response) {
    const { method, url: path, headers } = request;
    const fail = () =>
      response.headersSent ? response.destroy() : response.writeHead(502).end('No process answered.');
    const socket = await connectToNext();
    if (!socket) return fail();
    response.on('close', () => socket.destroy());
    const onward = send({ method, path, headers, createConnection: () => socket }, (answer) => {
      pipeline(answer, response.writeHead(answer.statusCode, answer.headers), () => {});
    });
    request.pipe(onward.on('error', fail));
  }

  async function tunnel({ method, url, headers }, client, head) {
    client.on('error', () => {});
    const socket = await connectToNext();
    if (!socket) return client.destroy();
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    socket.write(Buffer.concat([Buffer.from(`${method} ${url} HTTP/1.1\r\n${lines.join('')}\r\n`, 'latin1'), head]));
    pipeline(client, socket, client, () => {});
  }

  return createServer(forward).on('upgrade', tunnel);
}
