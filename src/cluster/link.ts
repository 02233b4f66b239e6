import { MIB } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import { decodeMessage, encodeMessage, type Message, type Stream } from '../codec/messages.js';
import type { PeerLink } from '../sync/peer.js';
import { reachableAddress } from './address.js';
import { Heartbeat } from './heartbeat.js';
import { framesOf, Streams } from './streams.js';
import type { Socket, SocketEvents } from './transport.js';

/** Each sender keeps well under this. It is the last resort, and closes the link. */
const MAX_BACKLOG_BYTES = 256 * MIB;
const SKEW_SAMPLES = 5;

export interface LinkEvents {
  message(link: Link, message: Message, stream: Stream): void;
  drained(link: Link): void;
  ping(answer: boolean): Message;
  /** Called once, in a later turn than the call that closed the link. */
  closed(link: Link): void;
}

/** One connection to another node, from its first frame to its last. */
export class Link implements PeerLink, SocketEvents {
  /** The address that this node dialled. Absent if the other did. */
  readonly dialled: string | undefined;
  /** What the other end said of itself. */
  hello: Message<'hello'> | undefined;
  /** What it added, if both ends are members. */
  intro: Message<'intro'> | undefined;
  /** Where it last said that it stands, if both speak version 3. */
  status: Message<'status'> | undefined;
  /** The protocol version in use. */
  version = 0;
  /** Both ends have accepted. */
  up = false;
  open = true;
  /** Why it closed, unless that was meant. */
  error: unknown;
  goodbye: Message<'goodbye'> | undefined;
  /** Counted in heartbeats of this node, so that a pause of this process is not taken for the other's silence. */
  silentMs = 0;
  /** A new run has linked from its address, and it has not been heard from since. */
  isReplaced = false;
  bytesSent = 0;
  bytesReceived = 0;
  readonly heartbeat: Heartbeat;
  readonly socket: Socket;
  readonly #streams: Streams;
  readonly #runtime: Runtime;
  readonly #events: LinkEvents;
  #bytesRead = 0;
  #skews: number[] = [];
  #latestSkew: number | undefined;

  constructor(socket: Socket, dialled: string | undefined, runtime: Runtime, windowBytes: number, events: LinkEvents) {
    this.socket = socket;
    this.dialled = dialled;
    this.#runtime = runtime;
    this.#events = events;
    this.heartbeat = new Heartbeat(runtime, () => this.send('control', events.ping(true)));
    this.#streams = new Streams(
      {
        write: (frame) => {
          this.bytesSent += frame.length;
          socket.send(frame);
        },
        message: (bytes, stream) => events.message(this, decodeMessage(bytes), stream),
        drained: () => events.drained(this),
      },
      windowBytes,
    );
  }

  get origin(): number {
    return this.hello?.origin ?? 0;
  }

  /** Names the other's run, as its `node.id` does. */
  get run(): number {
    return this.intro?.run ?? this.origin;
  }

  /** The other end runs 0.2.0, which closes a link on a kind of message that it does not know. */
  get isOld(): boolean {
    return this.version < 3;
  }

  /** The other end has joined its cluster. */
  get isReady(): boolean {
    return this.status?.ready ?? this.hello?.established ?? false;
  }

  get name(): string {
    return this.hello?.name ?? '';
  }

  /** Where the other end can be dialled. */
  get address(): string {
    return this.reachable(this.hello?.address ?? '');
  }

  /** For log lines and errors. */
  get label(): string {
    return this.dialled ?? (this.address || this.socket.remoteHost || 'a peer');
  }

  /** How far the other's wall clock is ahead. Delay only lowers a sample, so the highest is the best. */
  get skewMs(): number {
    return this.#skews.length > 0 ? Math.max(...this.#skews, this.#latestSkew ?? -Infinity) : (this.#latestSkew ?? 0);
  }

  get roundTripMs(): number {
    return this.heartbeat.roundTripMs;
  }

  get waitingMs(): number {
    return this.heartbeat.waitingMs;
  }

  get idle(): boolean {
    return this.#streams.idle;
  }

  /** An address that the other end gave, as this node must dial it. */
  reachable(address: string): string {
    return reachableAddress(address, this.socket.remoteHost);
  }

  backlog(stream: Stream): number {
    return this.#streams.backlog(stream);
  }

  moved(stream: Stream): number {
    return this.#streams.moved(stream);
  }

  isReceiving(stream: Stream): boolean {
    return this.#streams.isReceiving(stream);
  }

  send(stream: Stream, message: Message): void {
    this.sendEncoded(stream, encodeMessage(message, 1));
  }

  /** `message` begins with one spare byte. */
  sendEncoded(stream: Stream, message: Buffer): void {
    if (this.open) this.sendFrames(stream, framesOf(stream, message));
  }

  sendFrames(stream: Stream, frames: readonly Buffer[]): void {
    if (!this.open) return;
    if (this.backlog(stream) > MAX_BACKLOG_BYTES) this.fail(new Error('It does not read what it is sent.'));
    else this.#streams.send(frames);
  }

  /** The socket, if the caller may send the whole message on it now. It is then counted as sent. */
  claim(stream: Stream, frames: readonly Buffer[]): Socket | undefined {
    const bytes = this.open ? this.#streams.claim(stream, frames) : 0;
    this.bytesSent += bytes;
    return bytes > 0 ? this.socket : undefined;
  }

  /** Sends all that waits, whether or not the other end has room. For a process that exits. */
  drain(): void {
    if (this.open) this.#streams.drain();
  }

  pinged(theirNow: number): void {
    this.#latestSkew = theirNow - this.#runtime.now();
  }

  beat(heartbeatMs: number): void {
    // On a slow link one frame can take longer than the limit on silence.
    const bytesRead = this.socket.bytesRead?.() ?? 0;
    this.silentMs = (bytesRead === this.#bytesRead ? this.silentMs : 0) + heartbeatMs;
    this.#bytesRead = bytesRead;
    if (this.#latestSkew !== undefined) this.#skews = [this.#latestSkew, ...this.#skews.slice(0, SKEW_SAMPLES - 2)];
    this.#latestSkew = undefined;
  }

  frame(frame: Buffer): void {
    if (!this.open) return;
    this.silentMs = 0;
    this.isReplaced = false;
    this.heartbeat.heard();
    this.bytesReceived += frame.length;
    try {
      this.#streams.receive(frame);
    } catch (error) {
      this.fail(error);
    }
  }

  closed(error?: unknown): void {
    this.#end(error);
  }

  /** Closes after what was sent. `reason` is for this end's own record. */
  close(reason?: unknown): void {
    if (this.#end(reason)) this.socket.close();
  }

  fail(error: unknown): void {
    if (this.#end(error)) this.socket.destroy();
  }

  #end(error: unknown): boolean {
    if (!this.open) return false;
    this.open = false;
    this.error = error;
    this.#runtime.defer(() => this.#events.closed(this));
    return true;
  }
}
