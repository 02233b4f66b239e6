import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { text } from 'node:stream/consumers';

/** What the stand-ins for Kubernetes and Consul share. A subclass answers in `answer(request, reply)`. */
export class ApiServer {
  /** Each as `{ method, path, query, headers, body }`. */
  requests = [];
  /** When set, it is called with the raw response in place of `answer`. */
  fault;
  #server;

  /** `at` is what `server.listen` takes. */
  async start({ tls, ...at } = { host: '127.0.0.1', port: 0 }) {
    const serve = async (incoming, response) => {
      const { pathname, searchParams } = new URL(incoming.url, 'http://localhost');
      const body = await text(incoming).catch(() => '');
      const request = {
        method: incoming.method,
        path: decodeURIComponent(pathname),
        query: Object.fromEntries(searchParams),
        headers: incoming.headers,
        body: body && JSON.parse(body),
      };
      this.requests.push(request);
      if (this.fault) return this.fault(response);
      this.answer(request, (status, content = '', headers = {}) =>
        response.writeHead(status, headers).end(typeof content === 'string' ? content : JSON.stringify(content)),
      );
    };
    this.#server = tls ? createSecureServer(tls, serve) : createServer(serve);
    await once(this.#server.listen(at), 'listening');
    this.url = at.path ? `unix://${at.path}` : `http${tls ? 's' : ''}://${at.host}:${this.#server.address().port}`;
    return this;
  }

  stop() {
    this.#server.close();
    this.#server.closeAllConnections();
  }
}
