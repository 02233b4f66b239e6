import type { Log } from '../base/log.js';

/** Events that listeners may cause by their own writes, in one go. Past this they feed each other without end. */
const MAX_CASCADE = 1_000_000;

/** Holds events back until the change that caused them is complete, then delivers them in order. */
export class Notifier {
  readonly #log: Log;
  #queue: (() => void)[] = [];
  #draining = false;
  #scheduled = false;
  #cascade = 0;

  constructor(log: Log) {
    this.#log = log;
  }

  add(deliver: () => void): void {
    if (this.#draining && ++this.#cascade > MAX_CASCADE) {
      this.#log.warn('Listeners keep causing each other. Dropping their events');
      return;
    }
    this.#queue.push(deliver);
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => {
      this.#scheduled = false;
      this.drain();
    });
  }

  /** A local write calls this as it returns. Other changes are delivered by a microtask. */
  drain(): void {
    if (this.#queue.length === 0 || this.#draining) return;
    this.#draining = true;
    try {
      while (this.#queue.length > 0) {
        const events = this.#queue;
        this.#queue = [];
        for (const deliver of events) deliver();
      }
    } finally {
      this.#draining = false;
      this.#cascade = 0;
    }
  }
}
