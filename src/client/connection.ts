import { codeOf, malformed, messageOf, TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { realRuntime } from '../base/real-runtime.js';
import { backoffMs, type Cancel } from '../base/runtime.js';
import { DEFAULT_SETTINGS } from '../base/settings.js';
import { wait } from '../base/wait.js';
import type { Link } from '../cluster/link.js';
import { remoteError } from '../cluster/remote-error.js';
import { ByteWriter } from '../codec/byte-writer.js';
import type { Packed } from '../codec/entry.js';
import type { Message } from '../codec/messages.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import {
  CALL,
  type CallName,
  ERROR,
  EVENT,
  LEASE_MS,
  type LostLink,
  MAX_CALLS,
  MAX_PACKET_BYTES,
  MAX_VALUES,
  MESSAGE_BYTES,
  NO_VALUES,
  NOTE,
  NOTHING,
  type Notice,
  type Opened,
  type Packet,
  RECEIPT_MS,
  RESULT,
  readPackets,
  sizeOf,
  writePacket,
} from '../gateway/protocol.js';
import { ClusterClock } from './clock.js';
import type { MemberLink } from './member-link.js';
import { isRefusal, Members } from './members.js';
import type { ClientSetup } from './options.js';
import { type CallTerms, lostWith, Pending, type Reply } from './pending.js';
import { Positions } from './positions.js';

const TICK_MS = 100;
/** A member that is waited for is pinged after this silence, and left after the next: its lease has run out by then. */
const ASK_MS = 500;
const SILENT_MS = LEASE_MS + 500;
/** The same where there is no other to go to. */
const ALONE_MS = 10_000;
/** Of the calls that are sent and have no result. */
const WINDOW_BYTES = 8 * MIB;
/** A store's call may take several of these, such as a read and then a write. */
const FOLLOW_UP_MS = 1000;
/** After such a pause, the member may have left unnoticed. */
const PAUSE_MS = 200;
const MAX_UNSENT = 1_000_000;
const SMALL = 256;
const RETRY_MS = [20, 1000] as const;
const NO_OPTIONS: CallTerms = {};

/** A client's calls, and the link that they take: to one member at a time, and to the next when that one goes. */
export class Connection {
  readonly setup: ClientSetup;
  readonly encoder = new ValueEncoder();
  readonly decoder = new ValueDecoder();
  readonly clock = new ClusterClock();
  /** These two are of the member that serves, or last did. */
  member = { name: '', label: '' };
  downAfterMs = DEFAULT_SETTINGS.downAfterMs;
  readonly #members: Members;
  readonly #out = new ByteWriter();
  #linked: MemberLink | undefined;
  /** The member holds all that this client was answered, and takes its calls. */
  #isOpen = false;
  #isConnecting = false;
  #isMoving = false;
  #closed: TablemeshError | undefined;
  #unsent = new Set<Pending>();
  #sent = new Map<number, Pending>();
  #sentBytes = 0;
  #lastId = 0;
  #answered = 0;
  #isFlushDue = false;
  readonly #positions: Positions;
  #lost: LostLink | undefined;
  readonly #unfinished = new Set<Promise<unknown>>();
  #flushedAt = 0;
  #holders = 0;
  #ticker: NodeJS.Timeout | undefined;
  #silence = { bytes: 0, ms: 0 };
  #onChange: (() => void) | undefined;

  constructor(setup: ClientSetup) {
    this.setup = setup;
    this.#positions = new Positions(setup.log);
    this.#members = new Members(setup, {
      results: (link, message) => link === this.#linked?.link && this.#receive(message),
      closed: (link) => link === this.#linked?.link && this.#lose(),
    });
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  get hasOthers(): boolean {
    return this.#members.hasOthers;
  }

  /** Why a call has no answer, as a sentence. */
  get obstacle(): string {
    return this.#isOpen
      ? `No answer from the member ${this.member.name} at ${this.member.label}.`
      : this.#members.failure.message;
  }

  /** Resolves once a member serves. It is closed if none does in time. */
  async start(signal?: AbortSignal): Promise<void> {
    const { timeoutMs } = this.setup;
    try {
      await wait<void>('connect', { timeoutMs, signal }, (resolve, reject) => {
        this.#onChange = () => (this.#closed ? reject(this.#closed) : this.#isOpen && resolve());
        void this.#connect(true);
        return undefined;
      });
    } catch (error) {
      const failure = codeOf(error) === 'TIMEOUT' ? this.#members.failure : error;
      void this.#end(failure as TablemeshError);
      throw failure;
    }
  }

  checkOpen(): void {
    if (this.#closed) throw this.#closed;
  }

  call<Result>(name: CallName, args: readonly unknown[], options?: CallTerms): Promise<Reply<Result>> {
    return this.begin<Result>(name, args, options).reply;
  }

  /** For a call whose result has no values. */
  async result<Result>(name: CallName, args: readonly unknown[], options?: CallTerms): Promise<Result> {
    return (await this.begin<Result>(name, args, options).reply).result;
  }

  /** Calls are begun in the order in which they were made, and those of one turn share a message. */
  begin<Result>(name: CallName, args: readonly unknown[], options = NO_OPTIONS): Pending<Result> {
    this.checkOpen();
    const pending = new Pending<Result>(
      name,
      this.encoder.encode([name, ...args], name),
      options,
      this.setup.timeoutMs,
    );
    if (sizeOf(pending) > MAX_PACKET_BYTES || pending.values.length > MAX_VALUES) {
      const most = `${MAX_VALUES} rows and ${MAX_PACKET_BYTES / MIB} MiB`;
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `One call of a client takes at most ${most}. Nothing was changed. Make several.`,
      );
    }
    if (this.#unsent.size >= MAX_UNSENT)
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        'Too many calls wait for the member. Await some before you make more.',
      );
    this.#unsent.add(pending);
    this.#hold(pending.isIdle ? 0 : 1);
    if (this.#isOpen) this.#flushSoon();
    else void this.#connect(false);
    return pending;
  }

  /** Tells a call that runs on the member. It is dropped if that has been lost. */
  note(pending: Pending, note: string, values = NO_VALUES): void {
    if (this.#sent.get(pending.id) !== pending) return;
    this.#write({ kind: NOTE, id: pending.id, head: this.encoder.encode([note], note), values });
    this.#flushSoon();
  }

  /** Its reply then rejects with `error`, or with none never settles. */
  cancel(pending: Pending, error?: unknown): void {
    this.note(pending, 'cancel');
    if (this.#remove(pending) && error) pending.reject(error);
  }

  /** Has the member answer what it has begun, and goes on with another. Further calls wait for that. */
  move(): void {
    if (!this.#isOpen || this.#isMoving) return;
    const leaving = new Pending(
      'leave',
      this.encoder.encode(['leave'], 'leave'),
      { isIdle: true, onRepeat: () => this.cancel(leaving) },
      Infinity,
    );
    leaving.reply.catch(() => {});
    this.#isMoving = true;
    this.#send(leaving);
    this.#flush();
  }

  /** Holds the process open until the result is called. */
  hold(): Cancel {
    let change = -1;
    this.#hold(1);
    return () => {
      this.#hold(change);
      change = 0;
    };
  }

  /** For work that takes several calls, or one that has events. {@link settle} waits for it. */
  finishing<Result>(work: Promise<Result>): Promise<Result> {
    this.#unfinished.add(work);
    return work.finally(() => this.#unfinished.delete(work));
  }

  /** Waits for the answers to the calls that were made, and for a while to those that follow from them. */
  async settle(): Promise<void> {
    for (const endsAt = performance.now() + FOLLOW_UP_MS; performance.now() < endsAt; ) {
      await new Promise<void>(realRuntime.defer);
      const busy = [...this.#unfinished, ...this.#all().flatMap(({ isIdle, reply }) => (isIdle ? [] : reply))];
      if (busy.length === 0) break;
      await Promise.allSettled(busy);
    }
  }

  /** Takes no more calls, and waits for the answers to those that were made. */
  async close(): Promise<void> {
    const closed = new TablemeshError('CLOSED', 'The client is closed. Connect again.');
    this.#closed ??= closed;
    for (const pending of this.#all()) if (pending.isIdle) this.cancel(pending, closed);
    await Promise.allSettled(this.#all().map(({ reply }) => reply));
    await this.#end(closed);
  }

  #all(): Pending[] {
    return [...this.#sent.values(), ...this.#unsent];
  }

  #end(error: TablemeshError): Promise<void> {
    this.#closed ??= error;
    this.#rejectAll(error);
    this.#onChange?.();
    this.#linked?.link.send('control', { kind: 'goodbye', returns: false });
    this.#linked?.link.close();
    this.#linked = undefined;
    this.#isOpen = false;
    clearInterval(this.#ticker);
    return new Promise((resolve) => this.#members.close(resolve));
  }

  #rejectAll(error: unknown): void {
    for (const pending of this.#all()) if (this.#remove(pending)) pending.reject(error);
  }

  #remove(pending: Pending): boolean {
    const isSent = this.#sent.get(pending.id) === pending;
    if (!(isSent ? this.#sent.delete(pending.id) : this.#unsent.delete(pending))) return false;
    if (isSent) this.#sentBytes -= pending.bytes;
    if (!pending.isIdle) this.#hold(-1);
    if (this.#unsent.size > 0) this.#flushSoon();
    return true;
  }

  /** The ticker is all that holds the process open. */
  #hold(change: number): void {
    this.#holders += change;
    if (!this.#ticker && !this.#closed) this.#ticker = setInterval(() => this.#tick(), TICK_MS);
    if (this.#holders > 0) this.#ticker?.ref();
    else this.#ticker?.unref();
  }

  #tick(): void {
    const now = performance.now();
    for (const calls of [this.#sent.values(), this.#unsent]) {
      for (const pending of calls) {
        if (now - pending.madeAt < pending.timeoutMs) continue;
        const outcome = pending.wasSent ? 'If it writes, it may have taken effect.' : 'It was not sent.';
        this.cancel(
          pending,
          new TablemeshError(
            'TIMEOUT',
            `The call timed out after ${pending.timeoutMs} ms. ${this.obstacle} ${outcome}`,
          ),
        );
      }
    }
    if (this.#sent.size > 0) this.#watch((this.#linked as MemberLink).link);
    else this.#silence.ms = 0;
    if (this.#sent.size + this.#unsent.size + this.#holders > 0) return;
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }

  /** In ticks, so that a pause of this process is not taken for the member's silence. */
  #watch(link: Link): void {
    const bytes = link.socket.bytesRead?.() ?? 0;
    const ms = bytes === this.#silence.bytes ? this.#silence.ms + TICK_MS : 0;
    this.#silence = { bytes, ms };
    if (ms === ASK_MS) link.heartbeat.ask();
    if (ms >= (this.hasOthers && !this.setup.stays ? SILENT_MS : ALONE_MS))
      link.fail(new TablemeshError('TIMEOUT', `It was silent for ${ms} ms.`));
  }

  #flushSoon(): void {
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    realRuntime.defer(() => {
      const now = performance.now();
      const hasPaused = now - this.#flushedAt > PAUSE_MS;
      this.#flushedAt = now;
      // Two turns read what is waiting, and the end of the link after it.
      if (hasPaused) realRuntime.defer(() => realRuntime.defer(() => this.#flushCalls()));
      else this.#flushCalls();
    });
  }

  #flushCalls(): void {
    this.#isFlushDue = false;
    if (this.#isOpen && !this.#isMoving && this.#linked?.link.open) this.#sendWhatFits();
    this.#flush();
  }

  #sendWhatFits(): void {
    const unsent = this.#unsent;
    // A collection that has grown old keeps all that passes through it from the young collector: a fifth of a client's time.
    if (this.#sent.size < SMALL) this.#sent = new Map(this.#sent);
    for (const pending of unsent) {
      if (this.#sent.size >= MAX_CALLS || this.#sentBytes >= WINDOW_BYTES) return;
      unsent.delete(pending);
      this.#send(pending);
    }
    this.#unsent = new Set();
  }

  #send(pending: Pending): void {
    pending.id = ++this.#lastId;
    pending.wasSent = true;
    this.#sent.set(pending.id, pending);
    this.#sentBytes += pending.bytes;
    this.#write({ kind: CALL, id: pending.id, head: pending.head, values: pending.values });
  }

  #write(packet: Packet): void {
    writePacket(this.#out, packet);
    if (this.#out.length >= MESSAGE_BYTES) this.#flush();
  }

  #flush(): void {
    if (this.#out.length === 0) return;
    this.#linked?.link.send('data', { kind: 'calls', answered: this.#answered, packets: this.#out.written() });
    this.#out.truncate(0);
  }

  #receive({ now, held, packets }: Message<'results'>): void {
    this.clock.heard(now);
    if (this.#isOpen) this.#positions.raise(held);
    for (const packet of readPackets(packets)) {
      const pending = this.#sent.get(packet.id);
      if (packet.id === 0) this.#notice(this.#headOf(packet) as never);
      else if (pending && packet.kind === EVENT)
        pending.options.onEvent?.(this.#headOf(packet) as never, packet.values);
      else if (pending) this.#settle(pending, packet);
      if (pending?.repeat === 'write' || pending?.repeat === 'add') this.#answered = packet.id;
    }
  }

  #notice(notice: Notice): void {
    if (notice[0] === 'leaving') this.#lose(notice[1]);
    else if (notice[0] === 'members' && this.#linked) this.#members.learn(this.#linked.link, notice[1]);
  }

  #headOf({ head }: { head: Packed }): unknown[] {
    const parts = this.decoder.mutable(head);
    if (Array.isArray(parts)) return parts;
    throw malformed('a result is not one');
  }

  #settle(pending: Pending, packet: Packet): void {
    const result = packet.head === NOTHING ? undefined : this.#headOf(packet)[0];
    this.#remove(pending);
    if (packet.kind === ERROR) pending.reject(remoteError(result));
    else pending.resolve({ result: result as never, values: packet.values });
  }

  /** `running` is from a member that leaves. It has begun none of the other calls that would count twice. */
  #lose(running?: readonly number[]): void {
    const { link, number } = this.#linked as MemberLink;
    const { name, label } = this.member;
    const sent = [...this.#sent.values()];
    const wasOpen = this.#isOpen;
    link.close();
    this.#members.failed(link.label, link.error ?? new Error('It closed the connection.'));
    this.#linked = undefined;
    this.#isOpen = this.#isMoving = false;
    this.#out.truncate(0);
    this.#sent.clear();
    this.#sentBytes = 0;
    this.#unsent = new Set([...sent, ...this.#unsent]);
    if (!wasOpen) {
      for (const opening of sent) this.cancel(opening, link.error ?? new Error('It closed the connection.'));
      return;
    }
    if (this.setup.stays)
      return void this.#end(new TablemeshError('NODE_DOWN', `Lost the member ${name} at ${label}.`));
    this.#lost = undefined;
    for (const pending of sent) {
      if (running?.includes(pending.id)) this.cancel(pending, lostWith(name, 'The call may have taken effect.'));
      else if (running || pending.repeat === 'free') pending.id = 0;
      else this.#lost = { link: number, member: name, run: link.origin };
      pending.options.onRepeat?.();
    }
    void this.#connect(false);
  }

  /** Goes on for as long as a call waits. An idle client tries once, so that it goes on hearing of new members. */
  async #connect(isFirst: boolean): Promise<void> {
    if (this.#isConnecting) return;
    this.#isConnecting = true;
    for (
      let round = 0;
      !this.#isOpen && (this.#unsent.size > 0 || (!this.#closed && (isFirst || round === 0)));
      round++
    ) {
      try {
        await this.#open(await this.#members.find());
      } catch (error) {
        if (isFirst && (this.setup.isOperator || isRefusal(error))) void this.#end(error as TablemeshError);
        else if (this.setup.isOperator) this.#rejectAll(error);
        else
          await new Promise<void>((resolve) => realRuntime.after(backoffMs(realRuntime, round, ...RETRY_MS), resolve));
      }
    }
    this.#isConnecting = false;
    this.#onChange?.();
  }

  async #open(linked: MemberLink): Promise<void> {
    const { link } = linked;
    const positions = this.setup.isOperator ? [] : this.#positions.list();
    const opening = new Pending<Opened>(
      'open',
      this.encoder.encode(['open', positions, this.#lost], 'open'),
      { isIdle: true },
      ALONE_MS,
    );
    try {
      if (!link.open || (this.#closed && this.#unsent.size === 0)) throw new Error('It closed the connection.');
      this.#linked = linked;
      this.#lastId = this.#answered = this.#silence.ms = 0;
      this.clock.reset();
      this.#hold(0);
      this.#send(opening);
      this.#flush();
      const { result: opened } = await opening.reply;
      if (this.#linked !== linked) throw new Error('It closed the connection.');
      this.#members.learn(link, opened.addresses);
      this.#positions.check(opened.lack);
      if (this.#lost) this.#resume(this.#lost, opened);
      this.#lost = undefined;
      this.member = { name: link.name, label: link.label };
      this.downAfterMs = opened.downAfterMs;
      this.#isOpen = true;
      this.#flushSoon();
    } catch (error) {
      if (this.#linked === linked) this.#linked = undefined;
      link.close();
      this.#members.failed(link.label, new Error(messageOf(error)));
      throw this.#members.failure;
    }
  }

  /** Settles the calls of a lost link that its receipt tells of, and those that cannot be sent again. */
  #resume({ member }: LostLink, { receipt, isCertain }: Opened): void {
    const [last, from, bytes] = receipt ?? [0, 0, Buffer.alloc(0)];
    const results = new Map(readPackets(bytes).map((packet) => [packet.id, packet]));
    const nothing = { kind: RESULT, id: 0, head: NOTHING, values: NO_VALUES };
    for (const pending of this.#unsent) {
      const { id, repeat } = pending;
      if (id === 0) continue;
      pending.id = 0;
      const isKnown = performance.now() - pending.madeAt < RECEIPT_MS / 2;
      if (isKnown && id > last && (isCertain || repeat === 'write')) continue;
      if (id > last || repeat === 'once') this.cancel(pending, lostWith(member, 'The call may have taken effect.'));
      else if (id <= from) this.cancel(pending, lostWith(member, 'The call was made, but its result is lost.'));
      else this.#settle(pending, results.get(id) ?? nothing);
    }
  }
}
