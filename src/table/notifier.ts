import type { Log } from '../base/log.js';
import type { Runtime, Steps } from '../base/runtime.js';

/** Events that listeners may cause by their own writes, in one go. Past this they feed each other without end. */
const MAX_CASCADE = 1_000_000;
/** Events of a peer's clear that are delivered before the event loop may turn. */
const EVENTS_PER_TURN = 2048;

/** Holds events back until the change that caused them is complete, then delivers them in order. */
export class Notifier {
  readonly #log: Log;
  readonly #runtime: Runtime;
  #queue: ((() => void) | Steps)[] = [];
  #draining = false;
  #scheduled = false;
  #cascade = 0;

  constructor(log: Log, runtime: Runtime) {
    this.#log = log;
    this.#runtime = runtime;
  }

  /** `deliver` is one event, or steps that each deliver one. */
  add(deliver: (() => void) | Steps): void {
    if (this.#draining && ++this.#cascade > MAX_CASCADE) {
      this.#log.warn('Listeners keep causing each other. Dropping their events');
      return;
    }
    this.#queue.push(deliver);
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => this.#drainSome());
  }

  /** A local write calls this as it returns. Other changes are delivered by a microtask. */
  drain(): void {
    if (this.#queue.length > 0 && !this.#draining) this.#deliver(Infinity);
  }

  #drainSome(): void {
    this.#deliver(EVENTS_PER_TURN);
    this.#scheduled = this.#queue.length > 0;
    if (this.#scheduled) this.#runtime.defer(() => this.#drainSome());
  }

  #deliver(mostSteps: number): void {
    let left = mostSteps;
    this.#draining = true;
    try {
      while (this.#queue.length > 0) {
        const events = this.#queue;
        this.#queue = [];
        for (let at = 0; at < events.length; at++) {
          const event = events[at];
          if (typeof event === 'function') event();
          else while (left > 0 && !event.next().done) left--;
          if (left > 0) continue;
          this.#queue = events.slice(at).concat(this.#queue);
          return;
        }
      }
    } finally {
      this.#draining = false;
      this.#cascade = 0;
    }
  }
}
