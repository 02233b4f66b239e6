import type { Log } from './log.js';
import { checkArgument, FUNCTION, oneOf, type Rule } from './options.js';

type Listener<Event> = (event: Event) => unknown;

interface Added {
  readonly listener: Listener<never>;
  readonly once: boolean;
  called: boolean;
}

/** The listeners of one event. Adding or removing one takes no longer for there being many. */
class Listeners {
  /** In the order in which they were added. */
  readonly all = new Set<Added>();
  readonly #byFunction = new Map<Listener<never>, Added[]>();

  add(added: Added): void {
    const same = this.#byFunction.get(added.listener) ?? [];
    same.push(added);
    this.#byFunction.set(added.listener, same);
    this.all.add(added);
  }

  /** Removes `which`, or else the last that was added with that function. */
  remove(listener: Listener<never>, which?: Added): void {
    const same = this.#byFunction.get(listener);
    if (!same) return;
    this.all.delete(which ?? (same.at(-1) as Added));
    while (same.length > 0 && !this.all.has(same.at(-1) as Added)) same.pop();
    if (same.length === 0) this.#byFunction.delete(listener);
  }
}

/** Named events with one argument each. A listener that throws or rejects is logged, and stops no other. */
export class Emitter<Events> {
  readonly #log: Log;
  readonly #names: Rule;
  readonly #listeners = new Map<keyof Events, Listeners>();
  #holder: Set<object> | undefined;

  /** @internal */
  constructor(log: Log, names: readonly (keyof Events & string)[]) {
    this.#log = log;
    this.#names = oneOf(...names);
  }

  /** Calls `listener` at each such event. If it throws or rejects, that is logged. */
  on<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, listener, false);
  }

  /** Calls `listener` at the next such event only. */
  once<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.#add(name, listener, true);
  }

  /** Removes a listener that `on` or `once` added. */
  off<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    this.#remove(name, listener);
    return this;
  }

  /** The same as {@link off}, under the name that `once` of `node:events` calls. */
  removeListener<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    return this.off(name, listener);
  }

  /** @internal It is in `holder` whenever it has a listener, so that it is not collected. */
  heldIn(holder: Set<object>): this {
    this.#holder = holder;
    return this;
  }

  /** @internal Throws if this object will never emit. */
  protected checkEvents(): void {}

  /** @internal */
  protected listens(name: keyof Events): boolean {
    return this.#listeners.has(name);
  }

  /** @internal */
  protected emit<Name extends keyof Events>(name: Name, event: Events[Name]): void {
    for (const added of [...(this.#listeners.get(name)?.all ?? [])]) {
      const { listener, once, called } = added;
      if (once && called) continue;
      added.called = true;
      if (once) this.#remove(name, listener, added);
      this.#log.guard(`A listener for ${String(name)}`, () => listener(event as never));
    }
  }

  #add(name: keyof Events, listener: Listener<never>, once: boolean): this {
    // `once` of node:events also listens for 'error', which is never emitted.
    if (name !== 'error') checkArgument('on', 'the event', name, this.#names);
    this.checkEvents();
    checkArgument('on', 'the listener', listener, FUNCTION);
    const listeners = this.#listeners.get(name) ?? new Listeners();
    listeners.add({ listener, once, called: false });
    this.#listeners.set(name, listeners);
    this.#holder?.add(this);
    return this;
  }

  #remove(name: keyof Events, listener: Listener<never>, which?: Added): void {
    const listeners = this.#listeners.get(name);
    listeners?.remove(listener, which);
    if (listeners?.all.size === 0) this.#listeners.delete(name);
    if (this.#listeners.size === 0) this.#holder?.delete(this);
  }
}
