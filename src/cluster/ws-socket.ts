import type { Socket as Connection } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { WebSocket } from 'ws';
import { KIB } from '../base/limits.js';
import { atEndOfTurn } from '../base/real-runtime.js';
import type { SharedKey } from './secret.js';
import type { Socket, SocketEvents } from './transport.js';

/** For the other end to answer a close. */
const CLOSE_MS = 1000;
/** After this much from one peer the event loop may turn. Left alone, Node reads 2 MiB at a time. */
const TURN_BYTES = 256 * KIB;
/** The same after this long, for small messages to a slow subscriber. */
const TURN_MS = 20;
const SHORT_BYTES = 2 * KIB;

/** What a TLS handshake has shown. Both ends come to the same three tokens, and nobody else can. */
export interface Handshake {
  readonly key: SharedKey;
  readonly remoteHost: string | undefined;
  /** Names the link in a final flush. */
  readonly name: string;
  /** What each end shows on a socket file. */
  readonly dialerProof: string;
  readonly listenerProof: string;
}

export function handshakeOf(connection: TLSSocket, key: SharedKey): Handshake {
  const tokens = connection.exportKeyingMaterial(48, 'tablemesh link', Buffer.alloc(0));
  const [name, dialerProof, listenerProof] = [0, 16, 32].map((at) => tokens.toString('hex', at, at + 16));
  return { key, remoteHost: connection.remoteAddress, name, dialerProof, listenerProof };
}

/** A binary frame of RFC 6455, with a dialer's mask of zeros. ws writes the header apart, which costs more than a copy. */
function withHeader(payload: Uint8Array, isMasked: boolean): Buffer {
  const { length } = payload;
  const maskAt = length < 126 ? 2 : 4;
  const frame = Buffer.allocUnsafe(maskAt + (isMasked ? 4 : 0) + length);
  frame[0] = 0x82;
  frame[1] = (isMasked ? 0x80 : 0) | Math.min(length, 126);
  if (length >= 126) frame.writeUInt16BE(length, 2);
  if (isMasked) frame.writeUInt32BE(0, maskAt);
  frame.set(payload, frame.length - length);
  return frame;
}

/** An open WebSocket. It counts its frames, so that an exit can hand those that are left over in another way. */
export class WsSocket implements Socket {
  readonly ws: WebSocket;
  readonly connection: Connection;
  readonly handshake: Handshake;
  readonly remoteHost: string | undefined;
  readonly #isDialer: boolean;
  #events: SocketEvents | undefined;
  /** The last frames that were sent, among which are all that the system has yet to take. */
  #recent: Uint8Array[] = [];
  #recentBytes = 0;
  #sent = 0;
  #received = 0;
  #rest: { readonly first: number; readonly frames: readonly Buffer[]; done(): void } | undefined;
  #turnBytes = 0;
  #turnMs = 0;

  constructor(ws: WebSocket, connection: Connection, handshake: Handshake) {
    // Only a client has one.
    this.#isDialer = ws.url !== undefined;
    this.ws = ws;
    this.connection = connection;
    this.handshake = handshake;
    this.remoteHost = handshake.remoteHost;
  }

  /** The frames that may not have left, and the number of the first. */
  get unsent(): { first: number; frames: readonly Uint8Array[] } {
    return { first: this.#sent - this.#recent.length, frames: this.#recent };
  }

  start(events: SocketEvents): void {
    let failure: unknown;
    this.#events = events;
    this.ws
      .on('message', (frame: Buffer) => this.#receive(events, frame))
      .on('error', (error) => {
        failure = error;
        this.destroy();
      })
      .once('close', () => events.closed(failure));
  }

  bytesRead(): number {
    return this.connection.bytesRead;
  }

  send(frame: Uint8Array): void {
    const recent = this.#recent;
    const waiting = this.connection.writableLength;
    while (recent.length > 0 && this.#recentBytes - recent[0].length >= waiting)
      this.#recentBytes -= (recent.shift() as Uint8Array).length;
    recent.push(frame);
    this.#recentBytes += frame.length;
    this.#sent++;
    if (frame.length > SHORT_BYTES || this.ws.readyState !== this.ws.OPEN) this.ws.send(frame);
    else this.connection.write(withHeader(frame, this.#isDialer));
  }

  /** Takes the other end's {@link unsent} frames, once those before them have come, and then no more. */
  finish(first: number, frames: readonly Buffer[], done: () => void): void {
    this.#rest ??= { first, frames, done };
    this.#takeRest();
  }

  close(): void {
    const timer = setTimeout(() => this.destroy(), CLOSE_MS);
    this.ws.once('close', () => clearTimeout(timer)).close();
  }

  destroy(): void {
    this.ws.terminate();
  }

  #receive(events: SocketEvents, frame: Buffer): void {
    if (this.#received++ === Infinity) return;
    const startedAt = performance.now();
    events.frame(frame);
    this.#takeRest();
    this.#turnBytes += frame.length;
    this.#turnMs += performance.now() - startedAt;
    if (this.#turnBytes < TURN_BYTES && this.#turnMs < TURN_MS) return;
    this.#turnBytes = this.#turnMs = 0;
    this.ws.pause();
    atEndOfTurn(() => this.ws.resume());
  }

  #takeRest(): void {
    const rest = this.#rest;
    if (!rest || this.#received < rest.first) return;
    const frames = rest.frames.slice(this.#received - rest.first);
    this.#rest = undefined;
    this.#received = Infinity;
    for (const frame of frames) this.#events?.frame(frame);
    rest.done();
  }
}
