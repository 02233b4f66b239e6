import type { Log } from './log.js';

type AbortListener = Parameters<AbortSignal['addEventListener']>[1];

interface Waiting {
  readonly calls: Set<() => void>;
  listener(): void;
}

/** By signal, whichever node they wait on. */
const waitingOn = new WeakMap<AbortSignal, Waiting>();

/**
 * Calls `aborted` when the signal aborts, until the result is called. All share one listener: a signal searches its
 * listeners each time one is added, and warns past ten.
 */
export function onAbort(signal: AbortSignal, aborted: () => void): () => void {
  const waiting = waitingOn.get(signal) ?? listenTo(signal);
  const { calls, listener } = waiting;
  calls.add(aborted);
  return () => {
    if (!calls.delete(aborted) || calls.size > 0) return;
    waitingOn.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

function listenTo(signal: AbortSignal): Waiting {
  const calls = new Set<() => void>();
  const listener = (): void => {
    for (const call of calls) call();
  };
  signal.addEventListener('abort', listener);
  waitingOn.set(signal, { calls, listener });
  return { calls, listener };
}

/** For a signal that users get. Node ends the process when an abort listener throws or rejects; here it is logged. */
export function guardedController(log: Log): AbortController {
  const controller = new AbortController();
  const { signal } = controller;
  const { addEventListener, removeEventListener } = signal;
  const guards = new WeakMap<AbortListener, AbortListener>();
  const guardOf = (listener: AbortListener): AbortListener => {
    if (Object(listener) !== listener) return listener; // for the signal to refuse
    const call = (event: Event): unknown =>
      typeof listener === 'function' ? listener.call(signal, event) : listener.handleEvent?.(event);
    const guard = guards.get(listener) ?? ((event: Event) => log.guard('An abort listener', () => call(event)));
    guards.set(listener, guard);
    return guard;
  };
  const guarded = (method: typeof addEventListener): PropertyDescriptor => ({
    value: (...[type, listener, options]: Parameters<typeof addEventListener>) =>
      method.call(signal, type, guardOf(listener), options),
    writable: true,
    configurable: true,
  });
  Object.defineProperties(signal, {
    addEventListener: guarded(addEventListener),
    removeEventListener: guarded(removeEventListener),
  });
  return controller;
}

/** In a process that was frozen a user's timers can run before ours, so asking this signal calls `check`, which may abort. */
export function checkedController(log: Log, check: () => unknown): AbortController {
  const controller = guardedController(log);
  const { signal } = controller;
  const wasAborted = (): boolean => Reflect.get(AbortSignal.prototype, 'aborted', signal);
  const aborted = (): boolean => {
    if (!wasAborted()) check();
    return wasAborted();
  };
  const throwIfAborted = (): void => {
    if (aborted()) throw signal.reason;
  };
  Object.defineProperties(signal, { aborted: { get: aborted }, throwIfAborted: { value: throwIfAborted } });
  return controller;
}
