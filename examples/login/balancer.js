import { createServer, request as send } from 'node:http';
import { pipeline } from 'node:stream';

/** Hands each request to the next of `ports`, whatever its cookie. A port that refuses is passed over. */
export function createBalancer(ports) {
  let turn = 0;
  return createServer(function forward(request, response, triesLeft = ports.length) {
    const { method, url: path, headers } = request;
    const port = ports[turn++ % ports.length];
    const onward = send({ host: '127.0.0.1', port, method, path, headers, agent: false }, (answer) => {
      pipeline(answer, response.writeHead(answer.statusCode, answer.headers), () => {});
    });
    // The body is read only once there is a connection, so that it is still whole for the next port.
    onward.on('socket', (socket) => socket.once('connect', () => request.pipe(onward)));
    onward.on('error', ({ code }) => {
      if (code === 'ECONNREFUSED' && triesLeft > 1) forward(request, response, triesLeft - 1);
      else if (response.headersSent) response.destroy();
      else response.writeHead(502).end('No process answered.');
    });
  });
}
