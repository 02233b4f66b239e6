import type { Log } from './log.js';
import { checkArgument, FUNCTION, oneOf, type Rule } from './options.js';

type Listener<Event> = (event: Event) => unknown;

/** Named events with one argument each. A listener that throws or rejects is logged, and stops no other. */
export class Emitter<Events> {
  readonly #log: Log;
  readonly #names: Rule;
  readonly #listeners = new Map<keyof Events, readonly { listener: Listener<never>; once: boolean }[]>();

  /** @internal */
  constructor(log: Log, names: readonly (keyof Events & string)[]) {
    this.#log = log;
    this.#names = oneOf(...names);
  }

  on<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, listener, false);
  }

  once<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, listener, true);
  }

  off<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    const listeners = this.#listeners.get(name) ?? [];
    const index = listeners.findLastIndex((added) => added.listener === listener);
    if (index >= 0) this.#listeners.set(name, listeners.toSpliced(index, 1));
    return this;
  }

  /** The same as {@link off}, under the name that `once` of `node:events` calls. */
  removeListener<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.off(name, listener);
  }

  /** @internal */
  protected listens(name: keyof Events): boolean {
    return (this.#listeners.get(name)?.length ?? 0) > 0;
  }

  /** @internal */
  protected emit<Name extends keyof Events>(name: Name, event: Events[Name]): void {
    for (const { listener, once } of this.#listeners.get(name) ?? []) {
      if (once) this.off(name, listener as Listener<Events[Name]>);
      this.#log.guard(`A listener for ${String(name)}`, () => listener(event as never));
    }
  }

  #add(name: keyof Events, listener: Listener<never>, once: boolean): this {
    // `once` of node:events also listens for 'error', which is never emitted.
    if (name !== 'error') checkArgument('on', 'the event', name, this.#names);
    checkArgument('on', 'the listener', listener, FUNCTION);
    this.#listeners.set(name, [...(this.#listeners.get(name) ?? []), { listener, once }]);
    return this;
  }
}
