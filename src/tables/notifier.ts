import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';

/** Events that listeners may cause by their own writes, in one go. Past this they feed each other without end. */
const MAX_CASCADE = 1_000_000;
/** How long the changes that no local call waits for may be delivered, before timers and links get their turn. */
const SLICE_MS = 20;

/** Delivers one event of a backlog. Returns false if there was none. */
export type DeliverNext = () => boolean;

/** Holds events back until the change that caused them is complete, then delivers them in order. */
export class Notifier {
  readonly #log: Log;
  readonly #runtime: Runtime;
  #queue: (() => void)[] = [];
  /** They take turns, so that one table's slow watcher holds up no other. */
  readonly #backlogs = new Set<DeliverNext>();
  #draining = false;
  #scheduled = false;
  #cascade = 0;
  /** By the monotonic clock. Absent until this turn of the event loop has needed one. */
  #sliceEndsAt: number | undefined;

  constructor(log: Log, runtime: Runtime) {
    this.#log = log;
    this.#runtime = runtime;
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
    if (this.#queue.length > 0 && !this.#draining) this.#deliver();
  }

  /** Whether this turn has time left for an event that may wait. */
  hasTime(): boolean {
    const now = this.#runtime.monotonic();
    if (this.#sliceEndsAt !== undefined) return now < this.#sliceEndsAt;
    this.#sliceEndsAt = now + SLICE_MS;
    this.#runtime.defer(() => this.#nextSlice());
    return true;
  }

  /** Delivers from the backlog while there is time, in this turn and later ones. For a call from within an event. */
  work(backlog: DeliverNext): void {
    while (this.hasTime()) if (!backlog()) return;
    this.#backlogs.add(backlog);
  }

  close(): void {
    this.#backlogs.clear();
  }

  #nextSlice(): void {
    this.#sliceEndsAt = undefined;
    if (this.#backlogs.size === 0) return;
    this.#queue.push(() => {
      for (const backlog of this.#backlogs) {
        if (!this.hasTime()) return;
        this.#backlogs.delete(backlog);
        if (backlog()) this.#backlogs.add(backlog);
      }
    });
    this.#deliver();
  }

  #deliver(): void {
    this.#draining = true;
    try {
      while (this.#queue.length > 0) {
        const events = this.#queue;
        this.#queue = [];
        for (const event of events) event();
      }
    } finally {
      this.#draining = false;
      this.#cascade = 0;
    }
  }
}
