import { createServer as createPlainServer, type IncomingMessage } from 'node:http';
import { createServer, type Server } from 'node:https';
import type { AddressInfo, Socket as Connection } from 'node:net';
import { connect, type TLSSocket } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { afterAwake } from '../base/awake-clock.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import type { Log } from '../base/log.js';
import { realRuntime } from '../base/real-runtime.js';
import { formatAddress, type HostAndPort, isLoopback, parseAddress } from './address.js';
import { receiveFinalFlush, sendFinalFlush } from './final-flush.js';
import { linkKeys, type SharedKey } from './secret.js';
import { makeOffer, type Offer, takeOffer } from './socket-file.js';
import { MAX_FRAME_BYTES } from './streams.js';
import type { Endpoint, EndpointOptions, Socket, SocketEvents } from './transport.js';
import { type Handshake, handshakeOf, WsSocket } from './ws-socket.js';

/** From the first packet to an open WebSocket. */
const HANDSHAKE_MS = 3000;
/** Connections that have not yet proved the secret. Past this the oldest is closed. */
const MAX_STRANGERS = 1024;
/** A key given by `pskCallback` is bound to SHA-256, so a suite with another hash would pass it over. */
const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256' } as const;
const WS = { perMessageDeflate: false, maxPayload: MAX_FRAME_BYTES, skipUTF8Validation: true };
const OFFER_HEADER = 'tablemesh-socket-file';
const PROOF_HEADER = 'tablemesh-proof';

/**
 * WebSockets over TLS 1.3 with a pre-shared key, which encrypts and authenticates both ways with no certificate. Within
 * a host, a link moves to a socket file after that handshake.
 */
export class WsEndpoint implements Endpoint {
  readonly #listenOn: HostAndPort | undefined;
  readonly #loopbackOnly: boolean;
  readonly #log: Log;
  readonly #keys: Promise<SharedKey[]>;
  readonly #connections = new Set<Connection>();
  /** By the address and port that they come from. */
  readonly #strangers = new Map<string, Connection>();
  readonly #sockets = new Set<WsSocket>();
  readonly #offers = new Set<Offer>();
  #server: Server | undefined;
  #listening: Promise<void> | undefined;
  #closed = false;

  /** With no `listenOn` it only dials, and its connections do not hold the process open. */
  constructor(listenOn: HostAndPort | undefined, { secrets, log }: EndpointOptions, keys = linkKeys(secrets)) {
    this.#listenOn = listenOn;
    this.#loopbackOnly = secrets.length === 0;
    this.#log = log;
    this.#keys = keys;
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
      const to = parseAddress(address);
      return to && this.#mayDial(to) ? [{ socket: socket as WsSocket, to }] : [];
    });
    return sendFinalFlush(closings, TLS, say);
  }

  async close(done: () => void): Promise<void> {
    this.#closed = true;
    for (const offer of this.#offers) offer.close();
    await this.#listening;
    const stopped = new Promise((resolve) => (this.#server ? this.#server.close(resolve) : resolve(undefined)));
    const closed = Array.from(this.#sockets, ({ ws }) => new Promise((resolve) => ws.once('close', resolve)));
    for (const socket of this.#sockets) socket.close();
    await Promise.all(closed);
    for (const connection of this.#connections) connection.destroy();
    await stopped;
    done();
  }

  #serve(keys: readonly SharedKey[], accept: (socket: Socket) => SocketEvents): Promise<string> {
    const { host, port } = this.#listenOn as HostAndPort;
    const provedWith = new WeakMap<TLSSocket, SharedKey | undefined>();
    const pskCallback = (connection: TLSSocket, id: string): Buffer | null => {
      const key = keys.find((one) => one.id === id);
      provedWith.set(connection, key);
      return key?.key ?? null;
    };
    const server = createServer({ ...TLS, pskCallback });
    server.on('connection', (connection) => this.#stranger(connection as Connection));
    server.on('tlsClientError', (error, { remoteAddress }) => {
      // A reset is the other end hanging up, as the port check of a load balancer does.
      if (this.#closed || codeOf(error) === 'ECONNRESET') return;
      this.#log.warn('Closed a connection that did not prove the secret', {
        from: remoteAddress,
        reason: codeOf(error),
      });
    });
    server.on('request', (request, response) => receiveFinalFlush(request, response, this.#sockets));
    server.on('upgrade', (request: IncomingMessage, connection: TLSSocket, head: Buffer) => {
      const key = provedWith.get(connection) as SharedKey;
      this.#upgrade(request, connection, head, key, accept).catch(() => connection.destroy());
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

  async #upgrade(
    request: IncomingMessage,
    connection: TLSSocket,
    head: Buffer,
    key: SharedKey,
    accept: (socket: Socket) => SocketEvents,
  ): Promise<void> {
    const handshake = handshakeOf(connection, key);
    const stranger = `${connection.remoteAddress} ${connection.remotePort}`;
    const upgrader = new WebSocketServer({ ...WS, noServer: true, clientTracking: false });
    const upgrade = (asking: IncomingMessage, over: Connection, first: Buffer): void =>
      upgrader.handleUpgrade(asking, over, first, (ws) => {
        this.#strangers.delete(stranger);
        this.#adopt(ws, over, handshake, accept);
      });
    connection.on('error', () => {});
    const file = await takeOffer(connection, request.headers[OFFER_HEADER]);
    if (!file) return upgrade(request, connection, head);
    // The other end closes the TLS connection, once it has the link.
    const abandon = (): void => void file.destroy();
    if (connection.destroyed || this.#closed) return abandon();
    this.#track(file);
    connection
      .once('close', abandon)
      .once('end', () => connection.destroy())
      .resume();
    file.once('close', () => connection.destroy());
    upgrader.on('headers', (headers) => headers.push(`${PROOF_HEADER}: ${handshake.listenerProof}`));
    createPlainServer(abandon)
      .on('upgrade', (asking: IncomingMessage, _, first: Buffer) => {
        if (asking.headers[PROOF_HEADER] !== handshake.dialerProof) return abandon();
        connection.off('close', abandon);
        upgrade(asking, file, first);
      })
      .emit('connection', file);
  }

  #stranger(connection: Connection): void {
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
      let offer: Offer | undefined;
      let file: Connection | undefined;
      let isOver = false;
      const end = (): void => {
        isOver = true;
        cancel();
        if (offer && this.#offers.delete(offer)) offer.close();
      };
      const fail = (error: unknown): void => {
        if (isOver) return;
        end();
        connection.destroy();
        file?.destroy();
        reject(error);
      };
      const cancel = afterAwake(realRuntime, HANDSHAKE_MS, () => {
        const message = `It did not answer within ${HANDSHAKE_MS} ms.`;
        fail(connection.connecting ? new Error(message) : new TablemeshError('TIMEOUT', message));
      });
      const open = (over: Connection, handshake: Handshake, headers: Record<string, string>): WebSocket => {
        // Masking guards proxies from browsers. Here it only costs a copy, which a mask of zeros avoids.
        const options = { ...WS, headers, createConnection: () => over, generateMask: (mask: Buffer) => mask.fill(0) };
        const ws = new WebSocket('ws://tablemesh/', options);
        return ws.on('error', fail).once('open', () => {
          end();
          (over === connection ? file : connection)?.destroy();
          this.#adopt(ws, over, handshake, opened);
          resolve();
        });
      };
      this.#track(connection);
      connection.on('error', fail).once('close', () => fail(new Error('It closed the connection.')));
      connection.once('secureConnect', () => {
        // A server may ignore the key and show a certificate. Only a session resumed from the key proves the secret.
        if (!connection.isSessionReused() || connection.getPeerX509Certificate()) {
          return fail(new Error('It is a TLS server, but not a tablemesh node.'));
        }
        const handshake = handshakeOf(connection, key);
        offer = makeOffer(connection, (taken) => {
          file = taken;
          this.#track(taken);
          const ws = open(taken, handshake, { [PROOF_HEADER]: handshake.dialerProof }).once(
            'upgrade',
            ({ headers }) => {
              if (headers[PROOF_HEADER] !== handshake.listenerProof) ws.terminate();
            },
          );
        });
        if (offer) this.#offers.add(offer);
        open(connection, handshake, offer ? { [OFFER_HEADER]: offer.text } : {});
      });
    });
  }

  #track(connection: Connection): void {
    if (!this.#listenOn) connection.unref();
    this.#connections.add(connection);
    connection.on('error', () => {}).once('close', () => this.#connections.delete(connection));
  }

  #adopt(ws: WebSocket, connection: Connection, handshake: Handshake, opened: (socket: Socket) => SocketEvents): void {
    if (this.#closed) {
      ws.on('error', () => {}).terminate();
      return;
    }
    const socket = new WsSocket(ws, connection, handshake);
    this.#sockets.add(socket);
    ws.once('close', () => this.#sockets.delete(socket));
    socket.start(opened(socket));
  }
}
