import type { Log } from '../../base/log.js';
import type { Socket, SocketEvents } from '../../cluster/transport.js';
import type { Packet } from './cipher.js';
import { type Ends, NatsSocket, type NatsSocketHost } from './socket.js';
import { CLOSE, type Greeting, LAST_PIECE, type NatsWire, PIECE } from './wire.js';

const COUNT_BYTES = 2;
const MARK_BYTES = 8;

/** The open sockets of one node, and the packets that carry their frames. */
export class NatsStreams implements NatsSocketHost {
  readonly #wire: NatsWire;
  readonly #log: Log;
  /** By address, and the sockets by the other end's slot. */
  readonly #peers = new Map<string, { key: Buffer; sockets: Map<number, NatsSocket> }>();
  /** Closed while NATS was away. No socket opens in that time, so there are no more than were open. */
  #untold: Ends[] = [];

  constructor(wire: NatsWire, log: Log) {
    this.#wire = wire;
    this.#log = log;
  }

  get empty(): boolean {
    return this.#peers.size === 0;
  }

  reaches(address: string): boolean {
    return this.#peers.has(address);
  }

  open(greeting: Greeting, opened: (socket: Socket) => SocketEvents): void {
    const { address, key, theirSlot } = greeting;
    const socket = new NatsSocket(greeting, this);
    const peer = this.#peers.get(address) ?? { key, sockets: new Map() };
    this.#peers.set(address, peer);
    peer.sockets.set(theirSlot, socket);
    socket.events = opened(socket);
  }

  /** One packet names every socket that it is for, unless the names would fill half of it. */
  multicast(sockets: readonly Socket[], frame: Uint8Array): void {
    const { room } = this.#wire;
    const most = Math.min(0xffff, Math.floor(room / 2 / MARK_BYTES));
    for (let first = 0; first < sockets.length; first += most) {
      const group = sockets.slice(first, first + most) as NatsSocket[];
      const address = group.length === 1 ? group[0].ends.address : undefined;
      const marks = Buffer.allocUnsafe(COUNT_BYTES + group.length * MARK_BYTES);
      const size = room - marks.length;
      for (let start = 0; start < frame.length; start += size) {
        let at = marks.writeUInt16LE(group.length);
        for (const socket of group)
          at = marks.writeUInt32LE(socket.nextPiece(), marks.writeUInt32LE(socket.ends.ownSlot, at));
        const kind = start + size < frame.length ? PIECE : LAST_PIECE;
        this.#wire.send(address, kind, marks, frame.subarray(start, start + size));
      }
    }
  }

  receive(packet: Packet): void {
    const peer = this.#peers.get(packet.from);
    if (!peer) return;
    const body = this.#wire.open(packet, peer.key);
    if (!body || body.length < 4) {
      this.#log.warn('Ignored a NATS message that was forged or damaged', { subject: packet.subject });
    } else if (packet.kind === CLOSE) {
      peer.sockets.get(body.readUInt32LE())?.end(undefined, false);
    } else {
      const end = COUNT_BYTES + body.readUInt16LE() * MARK_BYTES;
      for (let at = COUNT_BYTES; at < end && end <= body.length; at += MARK_BYTES) {
        const socket = peer.sockets.get(body.readUInt32LE(at));
        socket?.receive(packet.count, body.readUInt32LE(at + 4), body.subarray(end), packet.kind === PIECE);
      }
    }
  }

  ended({ ends }: NatsSocket, tell: boolean): void {
    const sockets = this.#peers.get(ends.address)?.sockets;
    if (sockets?.delete(ends.theirSlot) && sockets.size === 0) this.#peers.delete(ends.address);
    if (tell) this.#untold.push(ends);
    if (this.#wire.connection.online) this.tellClosed();
  }

  /** A peer that stayed connected would else keep its end, and refuse a new link, until it noticed the silence. */
  tellClosed(): void {
    for (const { address, ownSlot } of this.#untold.splice(0)) {
      const body = Buffer.allocUnsafe(4);
      body.writeUInt32LE(ownSlot);
      this.#wire.send(address, CLOSE, body);
    }
  }

  closeAll(): void {
    for (const { sockets } of this.#peers.values()) for (const socket of sockets.values()) socket.close();
  }
}
