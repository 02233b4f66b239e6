import type { Link } from './link.js';

/** What keeps a message behind the writes that its node made before it. */
export interface WriteOrder {
  /** Sends the writes so far. */
  send(): void;
  /** A test of whether the peer has them, unless a message that is sent now follows them anyway. */
  fence(link: Link): (() => boolean) | undefined;
}

interface Held {
  readonly mayGo: (() => boolean) | undefined;
  readonly encoded: Buffer;
}

/** The messages of the `events` channel that wait for a peer which still lacks earlier writes. */
export class HeldMessages {
  readonly #writes: WriteOrder;
  readonly #queues = new Map<Link, { messages: Held[]; bytes: number }>();

  constructor(writes: WriteOrder) {
    this.#writes = writes;
  }

  bytes(link: Link): number {
    return this.#queues.get(link)?.bytes ?? 0;
  }

  /** Holds the message for the links that it may not take yet, and returns the others. */
  pass(links: readonly Link[], encode: () => Buffer): Link[] {
    let encoded: Buffer | undefined;
    this.#writes.send();
    return links.filter((link) => {
      const mayGo = this.#writes.fence(link);
      if (!mayGo && !this.#queues.has(link)) return true;
      const queue = this.#queues.get(link) ?? { messages: [], bytes: 0 };
      this.#queues.set(link, queue);
      encoded ??= encode();
      queue.messages.push({ mayGo, encoded });
      queue.bytes += encoded.length;
      return false;
    });
  }

  /** The peer may have acknowledged more. */
  release(link: Link): void {
    const queue = this.#queues.get(link);
    if (!queue) return;
    const stays = queue.messages.findIndex(({ mayGo }) => mayGo?.() === false);
    if (stays < 0) this.#queues.delete(link);
    for (const { encoded } of stays < 0 ? queue.messages : queue.messages.splice(0, stays)) {
      queue.bytes -= encoded.length;
      link.sendEncoded('events', encoded);
    }
  }

  unlinked(link: Link): void {
    this.#queues.delete(link);
  }
}
