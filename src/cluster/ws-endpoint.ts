import type { IncomingMessage } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { AddressInfo, Socket as TcpSocket } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect, type TLSSocket } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { afterAwake } from '../base/awake-clock.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { KIB } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { atEndOfTurn, realRuntime } from '../base/real-runtime.js';
import { formatAddress, type HostAndPort, isLoopback, parseAddress } from './address.js';
import { receiveFinalFlush, sendFinalFlush } from './final-flush.js';
import { type SharedKey, stretch, userSecret } from './secret.js';
import { MAX_FRAME_BYTES } from './streams.js';
import type { Endpoint, EndpointOptions, Socket, SocketEvents } from './transport.js';

/** From the first packet to an open WebSocket. */
const HANDSHAKE_MS = 3000;
/** For the other end to answer a close. */
const CLOSE_MS = 1000;
/** After this much from one peer the event loop may turn. Left alone, Node reads 2 MiB at a time. */
const TURN_BYTES = 256 * KIB;
/** The same after this long, for small messages to a slow subscriber. */
const TURN_MS = 20;
/** Connections that have not yet proved the secret. Past this the oldest is closed. */
const MAX_STRANGERS = 1024;
/** A key given by `pskCallback` is bound to SHA-256, so a suite with another hash would pass it over. */
const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256' } as const;
const WS = { perMessageDeflate: false, maxPayload: MAX_FRAME_BYTES, skipUTF8Validation: true };

/** WebSockets over TLS 1.3 with a pre-shared key, which encrypts and authenticates both ways with no certificate. */
export class WsEndpoint implements Endpoint {
  readonly #listenOn: HostAndPort | undefined;
  readonly #loopbackOnly: boolean;
  readonly #log: Log;
  readonly #keys: Promise<SharedKey[]>;
  readonly #connections = new Set<Duplex>();
  /** By the address and port that they come from. */
  readonly #strangers = new Map<string, TcpSocket>();
  readonly #webSockets = new Map<Socket, { readonly ws: WebSocket; readonly connection: TLSSocket }>();
  /** The key that each connection was proved with. */
  readonly #proofs = new WeakMap<TLSSocket, SharedKey | undefined>();
  #server: Server | undefined;
  #listening: Promise<void> | undefined;
  #closed = false;

  /** With no `listenOn` it only dials. */
  constructor(listenOn: HostAndPort | undefined, { secrets, log }: EndpointOptions) {
    this.#listenOn = listenOn;
    this.#loopbackOnly = secrets.length === 0;
    this.#log = log;
    this.#keys = linkKeys(secrets);
    this.#keys.catch(() => {}); // `listen` and `dial` report it
  }

  listen(accept: (socket: Socket) => SocketEvents, done: (error: unknown, address?: string) => void): void {
    this.#listening = this.#keys
      .then((keys) => this.#serve(keys, accept))
      .then((address) => done(undefined, address), done);
  }

  dial(address: string, opened: (socket: Socket) => SocketEvents, failed: (error: unknown) => void): void {
    this.#dial(address, opened).catch(failed);
  }

  finalFlush(sockets: ReadonlyMap<Socket, string>, say: () => void): boolean {
    const closings = [...sockets].flatMap(([socket, address]) => {
      const connection = this.#webSockets.get(socket)?.connection;
      const key = connection && this.#proofs.get(connection);
      const to = parseAddress(address);
      return connection && key && to && this.#mayDial(to) ? [{ connection, key, to }] : [];
    });
    return sendFinalFlush(closings, TLS, say);
  }

  async close(done: () => void): Promise<void> {
    this.#closed = true;
    await this.#listening;
    const stopped = new Promise((resolve) => (this.#server ? this.#server.close(resolve) : resolve(undefined)));
    await Promise.all(
      Array.from(this.#webSockets.values(), ({ ws }) => new Promise((resolve) => closeSoon(ws.once('close', resolve)))),
    );
    for (const connection of this.#connections) connection.destroy();
    await stopped;
    done();
  }

  #serve(keys: readonly SharedKey[], accept: (socket: Socket) => SocketEvents): Promise<string> {
    const { host, port } = this.#listenOn as HostAndPort;
    const upgrader = new WebSocketServer({ ...WS, noServer: true, clientTracking: false });
    const pskCallback = (connection: TLSSocket, id: string): Buffer | null => {
      const key = keys.find((one) => one.id === id);
      this.#proofs.set(connection, key);
      return key?.key ?? null;
    };
    const server = createServer({ ...TLS, pskCallback });
    server.on('connection', (connection) => this.#stranger(connection as TcpSocket));
    server.on('tlsClientError', (error, { remoteAddress }) => {
      // A reset is the other end hanging up, as the port check of a load balancer does.
      if (this.#closed || codeOf(error) === 'ECONNRESET') return;
      this.#log.warn('Closed a connection that did not prove the secret', {
        from: remoteAddress,
        reason: codeOf(error),
      });
    });
    server.on('request', (request, response) =>
      receiveFinalFlush(
        request,
        response,
        Array.from(this.#webSockets.values(), ({ connection }) => connection),
      ),
    );
    server.on('upgrade', (request: IncomingMessage, connection: TLSSocket, head: Buffer) => {
      upgrader.handleUpgrade(request, connection, head, (ws) => {
        this.#strangers.delete(`${connection.remoteAddress} ${connection.remotePort}`);
        this.#adopt(ws, connection, accept);
      });
    });
    return new Promise((resolve, reject) => {
      server.on('error', (cause) => {
        if (server.listening) return this.#log.error('Could not accept a connection', cause);
        const advice =
          codeOf(cause) === 'EADDRINUSE' ? 'Stop what uses that port, or choose another' : 'Check the listen option';
        reject(
          new TablemeshError(
            'LISTEN_FAILED',
            `Cannot listen on ${formatAddress(host, port)}: ${messageOf(cause)}. ${advice}.`,
            { cause },
          ),
        );
      });
      // Without `exclusive`, workers of node:cluster that ask for port 0 all get the same port.
      server.listen({ host, port, exclusive: true }, () => {
        this.#server = server;
        const bound = server.address() as AddressInfo;
        resolve(formatAddress(bound.address, bound.port));
      });
    });
  }

  #stranger(connection: TcpSocket): void {
    const from = connection.remoteAddress;
    const name = `${from} ${connection.remotePort}`;
    const isStranger = (): boolean => this.#strangers.get(name) === connection;
    this.#track(connection);
    this.#strangers.set(name, connection);
    if (this.#strangers.size > MAX_STRANGERS) this.#strangers.values().next().value?.destroy();
    const cancel = afterAwake(realRuntime, HANDSHAKE_MS, () => {
      if (!isStranger()) return;
      this.#log.warn('Closed a connection that stayed silent', { from });
      connection.destroy();
    });
    connection.once('close', () => {
      cancel();
      if (isStranger()) this.#strangers.delete(name);
    });
  }

  #mayDial({ host }: HostAndPort): boolean {
    return !this.#loopbackOnly || isLoopback(host);
  }

  async #dial(address: string, opened: (socket: Socket) => SocketEvents): Promise<void> {
    const target = parseAddress(address);
    if (!target) throw new Error('It is not a host and port.');
    if (!this.#mayDial(target)) {
      throw new Error('A node with no secret dials loopback only. Set the secret option, or TABLEMESH_SECRET.');
    }
    for (const key of await this.#keys) {
      try {
        return await this.#connect(target, key, opened);
      } catch (error) {
        if (!codeOf(error)?.includes('_ALERT_')) throw error;
      }
    }
    throw new TablemeshError(
      'AUTH_FAILED',
      `${address} does not accept this node's secret. Give every node the same one.`,
    );
  }

  #connect({ host, port }: HostAndPort, key: SharedKey, opened: (socket: Socket) => SocketEvents): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Error('The node is closed.');
      const connection = connect({
        ...TLS,
        host,
        port,
        pskCallback: () => ({ identity: key.id, psk: key.key }),
        // No authority is trusted, and the name is not what proves the other end.
        ca: [],
        checkServerIdentity: () => undefined,
      });
      const fail = (error: unknown): void => {
        cancel();
        connection.destroy();
        reject(error);
      };
      const cancel = afterAwake(realRuntime, HANDSHAKE_MS, () => {
        const message = `It did not answer within ${HANDSHAKE_MS} ms.`;
        fail(connection.connecting ? new Error(message) : new TablemeshError('TIMEOUT', message));
      });
      this.#proofs.set(connection, key);
      this.#track(connection);
      connection.on('error', fail).once('close', () => fail(new Error('It closed the connection.')));
      connection.once('secureConnect', () => {
        // A server may ignore the key and show a certificate. Only a session resumed from the key proves the secret.
        if (!connection.isSessionReused() || connection.getPeerX509Certificate()) {
          return fail(new Error('It is a TLS server, but not a tablemesh node.'));
        }
        // Masking guards proxies from browsers. Inside TLS it only costs a copy, which a mask of zeros avoids.
        const options = { ...WS, createConnection: () => connection, generateMask: (mask: Buffer) => mask.fill(0) };
        const ws = new WebSocket('ws://tablemesh/', options);
        ws.on('error', fail).once('open', () => {
          cancel();
          this.#adopt(ws, connection, opened);
          resolve();
        });
      });
    });
  }

  #track(connection: Duplex): void {
    this.#connections.add(connection);
    connection.on('error', () => {}).once('close', () => this.#connections.delete(connection));
  }

  #adopt(ws: WebSocket, connection: TLSSocket, opened: (socket: Socket) => SocketEvents): void {
    let failure: unknown;
    ws.on('error', (error) => {
      failure = error;
      ws.terminate();
    });
    if (this.#closed) {
      ws.terminate();
      return;
    }
    const socket: Socket = {
      remoteHost: connection.remoteAddress,
      bytesRead: () => connection.bytesRead,
      send: (frame) => ws.send(frame),
      close: () => closeSoon(ws),
      destroy: () => ws.terminate(),
    };
    this.#webSockets.set(socket, { ws, connection });
    const events = opened(socket);
    let bytes = 0;
    let busyMs = 0;
    ws.on('message', (frame: Buffer) => {
      const startedAt = performance.now();
      events.frame(frame);
      bytes += frame.length;
      busyMs += performance.now() - startedAt;
      if (bytes < TURN_BYTES && busyMs < TURN_MS) return;
      bytes = busyMs = 0;
      ws.pause();
      atEndOfTurn(() => ws.resume());
    });
    ws.once('close', () => {
      this.#webSockets.delete(socket);
      events.closed(failure);
    });
  }
}

async function linkKeys(secrets: readonly string[]): Promise<SharedKey[]> {
  // Both take `pskCallback` and make no use of it, which would look like a wrong secret.
  const runtime = ['Bun', 'Deno'].find((name) => process.versions[name.toLowerCase()]);
  if (runtime) {
    throw new TablemeshError(
      'LISTEN_FAILED',
      `A node cannot link to others on ${runtime}, which lacks TLS with a pre-shared key. Run it on Node.js.`,
    );
  }
  const all = secrets.length > 0 ? secrets : [await userSecret()];
  return Promise.all(all.map((secret) => stretch(secret, 'link')));
}

function closeSoon(ws: WebSocket): void {
  const timer = setTimeout(() => ws.terminate(), CLOSE_MS);
  ws.once('close', () => clearTimeout(timer)).close();
}
