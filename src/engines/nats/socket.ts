import { malformed } from '../../base/error.js';
import { MAX_FRAME_BYTES } from '../../cluster/streams.js';
import type { Socket, SocketEvents } from '../../cluster/transport.js';

/** The two ends of a socket. Each numbers its own sockets, and never gives a slot twice in one run. */
export interface Ends {
  /** Of the other node. */
  readonly address: string;
  readonly ownSlot: number;
  readonly theirSlot: number;
}

export interface NatsSocketHost {
  multicast(sockets: readonly Socket[], frame: Uint8Array): void;
  /** `tell`: the other end does not know yet. */
  ended(socket: NatsSocket, tell: boolean): void;
}

/**
 * An ordered stream over packets that arrive at most once. Nothing is sent again: a gap closes the socket, and the
 * catch-up of the next link repairs it.
 */
export class NatsSocket implements Socket {
  readonly ends: Ends;
  events: SocketEvents | undefined;
  readonly #host: NatsSocketHost;
  #open = true;
  /** Pieces, modulo 2^32. */
  #sent = 0;
  #received = 0;
  /** Of the last packet that was taken. */
  #count = 0;
  #pieces: Buffer[] = [];
  #bytes = 0;

  constructor(ends: Ends, host: NatsSocketHost) {
    this.ends = ends;
    this.#host = host;
  }

  send(frame: Uint8Array): void {
    if (this.#open) this.#host.multicast([this], frame);
  }

  close(): void {
    this.end(undefined, true);
  }

  destroy(): void {
    this.close();
  }

  /** The number for the next piece that is sent. */
  nextPiece(): number {
    this.#sent = (this.#sent + 1) >>> 0;
    return this.#sent;
  }

  /** A piece of a frame, from the sender's packet of that `count`. */
  receive(count: number, number: number, piece: Buffer, more: boolean): void {
    if (count <= this.#count) return; // a replay
    this.#count = count;
    this.#received = (this.#received + 1) >>> 0;
    this.#bytes += piece.length;
    if (number !== this.#received) {
      this.end(new Error('NATS dropped a message from it.'), true);
    } else if (this.#bytes > MAX_FRAME_BYTES || piece.length === 0) {
      this.end(malformed('a frame is empty or too large'), true);
    } else if (more) {
      this.#pieces.push(piece);
    } else {
      const frame = this.#pieces.length > 0 ? Buffer.concat([...this.#pieces.splice(0), piece]) : piece;
      this.#bytes = 0;
      this.events?.frame(frame);
    }
  }

  end(error: unknown, tell: boolean): void {
    if (!this.#open) return;
    this.#open = false;
    this.#host.ended(this, tell);
    queueMicrotask(() => this.events?.closed(error));
  }
}
