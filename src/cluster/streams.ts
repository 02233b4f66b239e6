import { malformed } from '../base/error.js';
import { KIB, MAX_MESSAGE_BYTES } from '../base/limits.js';
import { STREAMS, type Stream } from '../codec/messages.js';

const PART_BYTES = 64 * KIB;
export const MAX_FRAME_BYTES = PART_BYTES + 1;

// A frame begins with one byte: its stream, plus MORE unless it ends a message. Or CREDIT, then a count of bytes.
const MORE = 0x08;
const CREDIT = 0x80;
const CONTROL = 0;
/** The sender returns credit once it has handled this share of its own window. */
const CREDITS_PER_WINDOW = 4;
/** Writes that one copy takes to many peers may run this many windows ahead, since to wait would cost a copy each. */
const SHARED_WINDOWS = 8;

/** The frames that wait in one stream. */
class Queue {
  /** Of their messages. */
  bytes = 0;
  #frames: (Buffer | undefined)[] = [];
  #first = 0;

  push(frame: Buffer): void {
    this.#frames.push(frame);
    this.bytes += frame.length - 1;
  }

  take(): Buffer {
    const frame = this.#frames[this.#first] as Buffer;
    this.bytes -= frame.length - 1;
    this.#frames[this.#first++] = undefined;
    if (this.#first * 2 < this.#frames.length) return frame;
    this.#frames = this.#frames.slice(this.#first);
    this.#first = 0;
    return frame;
  }
}

/** Cuts a message that follows one spare byte. A short one becomes its own frame. Any number of links may send them. */
export function framesOf(stream: Stream, message: Buffer): Buffer[] {
  const code = STREAMS.indexOf(stream);
  if (message.length <= MAX_FRAME_BYTES) {
    message[0] = code;
    return [message];
  }
  const frames: Buffer[] = [];
  for (let at = 1; at < message.length; at += PART_BYTES) {
    const frame = Buffer.allocUnsafe(Math.min(PART_BYTES, message.length - at) + 1);
    frame[0] = at + PART_BYTES < message.length ? code | MORE : code;
    message.copy(frame, 1, at);
    frames.push(frame);
  }
  return frames;
}

export interface StreamEvents {
  write(frame: Buffer): void;
  message(message: Buffer, stream: Stream): void;
  /** A stream that had a backlog has none now. */
  drained(): void;
}

/**
 * Several queues over one socket. Messages are cut into frames, and only a window of bytes is ever on its way, so
 * what is urgent waits behind that much at most, and a peer that does not read costs no memory below these queues.
 */
export class Streams {
  readonly #events: StreamEvents;
  readonly #windowBytes: number;
  readonly #queues = STREAMS.map(() => new Queue());
  readonly #parts = STREAMS.map(() => ({ frames: [] as Buffer[], bytes: 0 }));
  readonly #moved = STREAMS.map(() => 0);
  #inFlight = 0;
  #uncredited = 0;
  #turn = 0;
  /** One more than any other stream may fill. */
  #controlWindows = 2;

  constructor(events: StreamEvents, windowBytes: number) {
    this.#events = events;
    this.#windowBytes = windowBytes;
  }

  backlog(stream: Stream): number {
    return this.#queues[STREAMS.indexOf(stream)].bytes;
  }

  moved(stream: Stream): number {
    return this.#moved[STREAMS.indexOf(stream)];
  }

  isReceiving(stream: Stream): boolean {
    return this.#parts[STREAMS.indexOf(stream)].bytes > 0;
  }

  get idle(): boolean {
    return this.#queues.every(({ bytes }) => bytes === 0);
  }

  /** The frames of one message. */
  send(frames: readonly Buffer[]): void {
    const stream = frames[0][0] & ~MORE;
    if (frames.length === 1 && this.#inFlight < this.#windowBytes && this.idle) {
      this.#write(stream, frames[0]);
      return;
    }
    for (const frame of frames) this.#queues[stream].push(frame);
    this.#pump();
  }

  /** Counts a whole message as sent by the caller, if it overtakes nothing and fits. Returns its bytes then, else 0. */
  claim(stream: Stream, frames: readonly Buffer[]): number {
    const bytes = frames.reduce((sum, { length }) => sum + length, 0);
    const windows = stream === 'writes' ? SHARED_WINDOWS : 1;
    if (!this.idle || this.#inFlight + bytes > windows * this.#windowBytes) return 0;
    this.#controlWindows = SHARED_WINDOWS + 1;
    this.#inFlight += bytes;
    return bytes;
  }

  /** Sends all that waits, past the window. */
  drain(): void {
    this.#inFlight = -Infinity;
    this.#pump();
  }

  receive(frame: Buffer): void {
    if (frame[0] === CREDIT && frame.length === 5) {
      this.#inFlight = Math.max(0, this.#inFlight - frame.readUInt32LE(1));
      if (this.#pump()) this.#events.drained();
      return;
    }
    const stream = frame[0] & ~MORE;
    const parts = this.#parts[stream];
    const more = (frame[0] & MORE) !== 0;
    if (!parts || frame.length < 2 || (more && frame.length !== MAX_FRAME_BYTES))
      throw malformed('a frame is of an unknown kind');
    if (parts.bytes + frame.length - 1 > MAX_MESSAGE_BYTES) throw malformed('a message is too large');
    this.#moved[stream] += frame.length;
    this.#credit(frame.length);
    if (!more && parts.bytes === 0) {
      this.#events.message(frame.subarray(1), STREAMS[stream]);
      return;
    }
    parts.frames.push(frame.subarray(1));
    parts.bytes += frame.length - 1;
    if (more) return;
    this.#parts[stream] = { frames: [], bytes: 0 };
    this.#events.message(Buffer.concat(parts.frames), STREAMS[stream]);
  }

  #credit(bytes: number): void {
    this.#uncredited += bytes;
    if (this.#uncredited < this.#windowBytes / CREDITS_PER_WINDOW) return;
    const frame = Buffer.allocUnsafe(5);
    frame[0] = CREDIT;
    frame.writeUInt32LE(this.#uncredited, 1);
    this.#uncredited = 0;
    this.#events.write(frame);
  }

  /** Returns whether it emptied a stream. */
  #pump(): boolean {
    let emptied = false;
    for (let stream = this.#nextStream(); stream >= 0; stream = this.#nextStream()) {
      const frame = this.#queues[stream].take();
      emptied ||= this.#queues[stream].bytes === 0;
      this.#write(stream, frame);
    }
    return emptied;
  }

  #write(stream: number, frame: Buffer): void {
    this.#inFlight += frame.length;
    this.#moved[stream] += frame.length;
    this.#events.write(frame);
  }

  /** Control goes first, and has room past the window so that it need not wait for credit. The others take turns. */
  #nextStream(): number {
    if (this.#queues[CONTROL].bytes > 0)
      return this.#inFlight < this.#controlWindows * this.#windowBytes ? CONTROL : -1;
    if (this.#inFlight >= this.#windowBytes) return -1;
    for (let tried = 1; tried < STREAMS.length; tried++) {
      this.#turn = (this.#turn % (STREAMS.length - 1)) + 1;
      if (this.#queues[this.#turn].bytes > 0) return this.#turn;
    }
    return -1;
  }
}
