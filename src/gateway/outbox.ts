import { TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import type { Link } from '../cluster/link.js';
import { ByteWriter } from '../codec/byte-writer.js';
import { MESSAGE_BYTES, type Packet, type Position, writePacket } from './protocol.js';

/** With this much waiting for a client, its calls wait. */
const PAUSE_BYTES = MIB;
/** With this much, it is dropped. */
const MAX_WAITING_BYTES = 64 * MIB;

/** The packets on their way to one client. Those of one turn share a message. */
export class Outbox {
  readonly #link: Link;
  readonly #runtime: Runtime;
  readonly #held: () => Position[];
  readonly #out = new ByteWriter();
  readonly #owed = new Set<() => void>();
  #owedBytes = 0;
  #isDue = false;
  #room: { readonly promise: Promise<void>; resolve(): void } | undefined;

  constructor(link: Link, runtime: Runtime, held: () => Position[]) {
    this.#link = link;
    this.#runtime = runtime;
    this.#held = held;
  }

  /** {@link flush} or {@link flushSoon} must follow. */
  add(packet: Packet): void {
    if (this.#owed.size > 0) this.#pay();
    writePacket(this.#out, packet);
    if (this.#out.length >= MESSAGE_BYTES) this.flush();
  }

  owe(write: () => void, bytes: number): boolean {
    this.#owed.add(write);
    this.#owedBytes += bytes;
    this.#checkBacklog();
    this.flushSoon();
    return this.#link.open;
  }

  room(): Promise<void> | undefined {
    if (this.#link.backlog('data') < PAUSE_BYTES || !this.#link.open) return undefined;
    if (!this.#room) {
      let resolve = (): void => {};
      this.#room = { promise: new Promise((given) => (resolve = given)), resolve };
    }
    return this.#room.promise;
  }

  /** The link has no backlog, or is closed. */
  drained(): void {
    this.#room?.resolve();
    this.#room = undefined;
  }

  flushSoon(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    this.#runtime.defer(() => {
      this.#isDue = false;
      this.flush();
    });
  }

  flush(): void {
    if (this.#owed.size > 0) this.#pay();
    if (this.#out.length === 0) return;
    this.#link.send('data', {
      kind: 'results',
      now: this.#runtime.now(),
      held: this.#held(),
      packets: this.#out.written(),
    });
    this.#out.truncate(0);
    this.#checkBacklog();
  }

  #pay(): void {
    const writes = [...this.#owed];
    this.#owed.clear();
    this.#owedBytes = 0;
    try {
      for (const write of writes) write();
    } catch (error) {
      this.#link.fail(error);
    }
  }

  #checkBacklog(): void {
    if (this.#link.backlog('data') + this.#owedBytes <= MAX_WAITING_BYTES || !this.#link.open) return;
    this.#link.fail(new TablemeshError('LIMIT_EXCEEDED', 'It is a client that does not read what it is sent.'));
  }
}
