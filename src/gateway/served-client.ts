import { malformed, TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { isPromise } from '../base/soon.js';
import type { Link } from '../cluster/link.js';
import { describeError } from '../cluster/remote-error.js';
import type { Packed } from '../codec/entry.js';
import type { Message } from '../codec/messages.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { Call, type Handler, type Requester } from './call.js';
import type { Copies } from './copies.js';
import type { GatewayHost } from './host.js';
import { Outbox } from './outbox.js';
import {
  CALL,
  CALLS,
  type CallName,
  ERROR,
  EVENT,
  LEASE_MS,
  MAX_CALLS,
  NO_VALUES,
  NOTE,
  NOTHING,
  type Packet,
  RESULT,
  type Repeat,
  readPackets,
  sizeOf,
} from './protocol.js';
import { Receipts } from './receipts.js';

export type Handlers = Readonly<Record<CallName, Handler>>;

/** A call that has not begun, or with no handler a note. */
interface Queued {
  readonly packet: Packet;
  readonly head: unknown[];
  readonly handler: Handler | undefined;
  readonly repeat: Repeat;
}

const MAX_QUEUED_BYTES = 64 * MIB;
/** Calls that are begun between two looks at the clock, and how long one client may keep the event loop. */
const RUN_CALLS = 256;
const TURN_MS = 5;
const SPLIT_CALLS = 48;
/** How long a member that leaves waits for the calls that cannot be made again elsewhere. */
const DRAIN_MS = 4000;

const UNKNOWN: Handler = {
  rules: [],
  run() {
    throw new TablemeshError('PROTOCOL_MISMATCH', 'The member is of a release that lacks this call. Upgrade it.');
  },
};

const decoder = new ValueDecoder();

/** One client's link, on its member: begins its calls in their order, and keeps what waits within bounds. */
export class ServedClient implements Requester {
  readonly name: string;
  readonly #link: Link;
  readonly #host: GatewayHost;
  readonly #handlers: Handlers;
  readonly #copies: Copies;
  readonly #outbox: Outbox;
  readonly #receipts: Receipts;
  #queue: Queued[] = [];
  #next = 0;
  #queuedBytes = 0;
  #lastId = 0;
  #answered = 0;
  /** By id, the calls that have begun and have no result. */
  readonly #running = new Map<number, Call>();
  /** Those of them that the client would not send again. */
  readonly #unrepeatable = new Set<number>();
  /** By table, the end of the reads that its writes wait for. */
  readonly #reading = new Map<unknown, Promise<unknown>>();
  /** Writes that wait for their copies. */
  #writes = 0;
  #isPaused = false;
  /** It begins no further call that is made once, or none at all. */
  #leaving: 'draining' | 'stopped' | undefined;
  #dismissed: Promise<void> | undefined;

  constructor(link: Link, host: GatewayHost, handlers: Handlers, copies: Copies) {
    this.name = link.name;
    this.#link = link;
    this.#host = host;
    this.#handlers = handlers;
    this.#copies = copies;
    this.#outbox = new Outbox(link, host.engine.runtime, () => copies.held);
    this.#receipts = new Receipts(host.engine, link.origin);
  }

  /** Throws if the link is to be closed. */
  receive({ answered, packets }: Message<'calls'>): void {
    this.#answered = answered;
    for (const packet of readPackets(packets)) {
      this.#queue.push(this.#check(packet));
      this.#queuedBytes += sizeOf(packet);
    }
    const waiting = this.#queue.length - this.#next + this.#running.size + this.#writes;
    // A note for each call may wait beside it.
    if (waiting > 2 * MAX_CALLS || this.#queuedBytes > MAX_QUEUED_BYTES)
      throw new TablemeshError('LIMIT_EXCEEDED', 'It is a client that sends too many calls at once.');
    this.#pump();
  }

  send(kind: number, id: number, head: readonly unknown[], values: readonly Packed[]): void {
    this.#outbox.add({ kind, id, head: this.#host.engine.encoder.encode(head, 'the result'), values });
    this.#outbox.flushSoon();
  }

  owe(write: () => void, bytes: number): boolean {
    return this.#outbox.owe(write, bytes);
  }

  room(): Promise<void> | undefined {
    return this.#outbox.room();
  }

  drained(): void {
    this.#outbox.drained();
  }

  dismiss(): Promise<void> {
    this.#dismissed ??= this.#dismiss();
    return this.#dismissed;
  }

  unlinked(): void {
    this.#queue = [];
    this.#next = 0;
    for (const call of this.#running.values()) call.cancel();
    this.#running.clear();
    this.#outbox.drained();
    if (this.#leaving) this.#host.waits.recheck();
  }

  #check(packet: Packet): Queued {
    const head = decoder.mutable(packet.head) as unknown[];
    if (!Array.isArray(head)) throw malformed('a call is not one');
    if (packet.kind === NOTE) return { packet, head, handler: undefined, repeat: 'free' };
    if (packet.kind !== CALL || packet.id <= this.#lastId || typeof head[0] !== 'string')
      throw malformed('a call is out of place');
    this.#lastId = packet.id;
    const name = head.shift() as CallName;
    if (!Object.hasOwn(CALLS, name)) return { packet, head, handler: UNKNOWN, repeat: 'free' };
    const handler = this.#handlers[name];
    const { rules } = handler;
    if (head.length > rules.length || !rules.every((rule, at) => rule.accepts(head[at])))
      throw malformed('a call has a bad argument');
    return { packet, head, handler, repeat: CALLS[name] };
  }

  #pump(): void {
    const { runtime } = this.#host.engine;
    const endsAt = runtime.monotonic() + TURN_MS;
    while (this.#next < this.#queue.length && !this.#isPaused && this.#link.open && this.#leaving !== 'stopped') {
      const { handler, repeat } = this.#queue[this.#next];
      const obstacle = handler && !handler.isUrgent ? (this.#earlierReads() ?? this.#obstacle(endsAt)) : undefined;
      if (obstacle) this.#pause(obstacle);
      else if (repeat === 'once') this.#beginOnce();
      else if (repeat !== 'free') this.#write();
      else if (!handler || handler.isUrgent) this.#begin(this.#take());
      else this.#read();
    }
    if (2 * this.#next >= this.#queue.length) [this.#queue, this.#next] = [this.#queue.slice(this.#next), 0];
    this.#outbox.flush();
  }

  /** What must happen before a call may begin. */
  #obstacle(endsAt: number): Promise<unknown> | undefined {
    const { engine, waits } = this.#host;
    const { heartbeat } = this.#link;
    const now = engine.runtime.monotonic();
    if (now > endsAt) return this.#nextTurn();
    // The client may have taken these calls elsewhere, and made later ones.
    if (now - heartbeat.confirmedAt >= LEASE_MS) return new Promise<void>((resolve) => heartbeat.ask(resolve));
    return this.room() ?? waits.current();
  }

  /** Those that the next call must not overtake. */
  #earlierReads(): Promise<unknown> | undefined {
    if (this.#reading.size === 0) return undefined;
    const { repeat, head } = this.#queue[this.#next];
    return repeat === 'free' ? undefined : this.#reading.get(head[0]);
  }

  #holdWrites(table: unknown, until: Promise<unknown>): void {
    const all: Promise<unknown> = Promise.all([this.#reading.get(table), until]).then(
      () => this.#reading.get(table) === all && this.#reading.delete(table),
    );
    this.#reading.set(table, all);
  }

  #nextTurn(): Promise<void> {
    return new Promise((resolve) => this.#host.engine.runtime.defer(resolve));
  }

  #pause(until: Promise<unknown>): void {
    this.#isPaused = true;
    until
      .then(() => {
        this.#isPaused = false;
        this.#pump();
      })
      .catch((error) => this.#link.fail(error));
  }

  #nextIs(repeat: Repeat): boolean {
    return (
      this.#next < this.#queue.length &&
      this.#queue[this.#next].repeat === repeat &&
      !this.#isPaused &&
      !this.#earlierReads()
    );
  }

  #take(): Queued {
    const queued = this.#queue[this.#next++];
    this.#queuedBytes -= sizeOf(queued.packet);
    return queued;
  }

  /** Half of a long run of calls, so that others work on that half meanwhile: 64 callers read half as fast again. */
  #runLength(): number {
    const waiting = this.#queue.length - this.#next;
    return waiting < SPLIT_CALLS ? waiting : Math.min(RUN_CALLS, Math.ceil(waiting / 2));
  }

  #read(): void {
    const length = this.#runLength();
    for (let left = length; left > 0 && this.#nextIs('free') && !this.room(); left--) this.#begin(this.#take());
    if (this.#nextIs('free')) this.#outbox.flush();
  }

  /** They are answered once their copies are made. */
  #write(): void {
    const results: Packet[] = [];
    const length = this.#runLength();
    this.#host.engine.replicator.broadcast.together((isFull) => {
      do {
        const { packet, head, handler } = this.#take();
        const call = new Call(packet.id, this, packet.values);
        let result: unknown;
        try {
          result = handler?.run(call, ...(head as never[]));
          results.push(this.#resultOf(call, result));
        } catch (error) {
          result = error;
          results.push(this.#errorOf(call, error));
        }
        if (result !== undefined) this.#receipts.add(results.at(-1) as Packet);
      } while (results.length < length && (this.#nextIs('write') || this.#nextIs('add')) && !isFull());
      this.#receipts.write((results.at(-1) as Packet).id, this.#answered);
    });
    this.#writes += results.length;
    this.#copies.made().then(
      () => {
        this.#writes -= results.length;
        for (const result of results) this.#outbox.add(result);
        this.#outbox.flush();
        if (this.#leaving) this.#host.waits.recheck();
      },
      () => this.#link.close(),
    );
    if (!this.#nextIs('write')) return;
    this.#host.engine.replicator.broadcast.send();
    this.#pause(this.#nextTurn());
  }

  #beginOnce(): void {
    const calls = [this.#take()];
    while (calls.length < RUN_CALLS && this.#nextIs('once') && !calls.at(-1)?.handler?.blocks) calls.push(this.#take());
    if (this.#leaving) return;
    this.#receipts.write((calls.at(-1) as Queued).packet.id, this.#answered);
    for (const call of calls) this.#begin(call);
  }

  #begin({ packet: { id, values }, head, handler, repeat }: Queued): void {
    if (!handler) {
      this.#note(id, head, values);
      return;
    }
    const call = new Call(id, this, values);
    try {
      const result = handler.run(call, ...(head as never[]));
      if (!isPromise(result)) {
        this.#outbox.add(this.#resultOf(call, result));
        return;
      }
      this.#running.set(id, call);
      if (repeat === 'once') this.#unrepeatable.add(id);
      const ended = result
        .then((value) => this.#resultOf(call, value))
        .catch((error) => this.#errorOf(call, error))
        .then((packet) => this.#end(call, packet));
      if (handler.blocks) this.#pause(ended);
      if (handler.holdsWrites) this.#holdWrites(head[0], ended);
    } catch (error) {
      this.#outbox.add(this.#errorOf(call, error));
    }
  }

  #note(id: number, note: unknown[], values: readonly Packed[]): void {
    const call = this.#running.get(id);
    if (note[0] !== 'cancel') {
      call?.onNote?.(note, values);
      return;
    }
    call?.cancel();
    this.#running.delete(id);
  }

  #end(call: Call, result: Packet): void {
    this.#running.delete(call.id);
    this.#unrepeatable.delete(call.id);
    // What fails because this member closes is for the next to answer.
    if (!call.isOver && !this.#host.engine.closing) this.#outbox.add(result);
    call.isOver = true;
    this.#outbox.flushSoon();
    if (this.#leaving) this.#host.waits.recheck();
  }

  #resultOf({ id, given }: Call, result: unknown): Packet {
    const head = result === undefined ? NOTHING : this.#host.engine.encoder.encode([result], 'the result');
    return { kind: RESULT, id, head, values: given };
  }

  #errorOf({ id }: Call, error: unknown): Packet {
    const { code, message } = describeError(error);
    const failure =
      error instanceof TablemeshError
        ? { code, message, cause: error.cause === undefined ? undefined : describeError(error.cause) }
        : { message: `The member failed: ${message}` };
    return { kind: ERROR, id, head: this.#host.engine.encoder.encode([failure], 'the error'), values: NO_VALUES };
  }

  async #dismiss(): Promise<void> {
    const link = this.#link;
    const until = (isDone: () => boolean, timeoutMs?: number): Promise<unknown> =>
      this.#host.waits.until('close', { timeoutMs }, () => isDone() || !link.open || undefined).catch(() => {});
    this.#leaving = 'draining';
    await until(() => this.#unrepeatable.size === 0, DRAIN_MS);
    this.#leaving = 'stopped';
    await until(() => this.#writes === 0);
    this.send(EVENT, 0, ['leaving', [...this.#unrepeatable]], NO_VALUES);
    this.#outbox.flush();
    link.drain();
    link.close();
  }
}
