import { randomBytes } from 'node:crypto';
import * as timers from 'node:timers';
import type { Runtime } from './runtime.js';

/** Whether the fake timers of Jest, Vitest or Sinon put it there. */
function isFake(timer: object): boolean {
  return 'clock' in timer;
}

const realImmediate = isFake(timers.setImmediate) ? undefined : timers.setImmediate;

/** `setImmediate`. It waits for no time to pass, so it goes on while a test's fake timers stand still. */
export function atEndOfTurn<Given extends unknown[]>(run: (...given: Given) => void, ...given: Given): void {
  (realImmediate ?? setImmediate)(run, ...given);
}

/** `process.nextTick`, or the next best while Jest's fake timers hold that. */
export function atNextTick<Given extends unknown[]>(run: (...given: Given) => void, ...given: Given): void {
  if (isFake(process.nextTick)) atEndOfTurn(run, ...given);
  else process.nextTick(run, ...given);
}

export const realRuntime: Runtime = {
  now: () => Date.now(),
  offsetMs: () => 0,
  monotonic: () => performance.now(),
  randomId: () => Number(randomBytes(8).readBigUInt64LE() >> 11n) || 1,
  after(delayMs, run) {
    // Taken now, since a test may switch between real and fake timers before the cancel.
    const clear = clearTimeout;
    const timer = setTimeout(run, delayMs).unref();
    return () => clear(timer);
  },
  defer: atEndOfTurn,
};

const hooks = new Set<() => void>();

/** Registered, so that two copies of the package do not keep moving behind each other. */
const RUNS_LAST = Symbol.for('tablemesh.runsLast');

const runHooks = Object.assign(
  (): void => {
    for (const hook of hooks) hook();
  },
  { [RUNS_LAST]: true },
);

/** The app's own listeners may still write. */
function stayLast(event: string | symbol, listener: object): void {
  if (event !== 'exit' || RUNS_LAST in listener) return;
  queueMicrotask(() => hooks.size > 0 && process.off('exit', runHooks).on('exit', runHooks));
}

/** Calls `hook` if the process exits before the result is called. All nodes share one listener. */
export function atExit(hook: () => void): () => void {
  const emitter: NodeJS.EventEmitter = process;
  if (hooks.size === 0) emitter.on('exit', runHooks).on('newListener', stayLast);
  hooks.add(hook);
  return () => {
    if (hooks.delete(hook) && hooks.size === 0) emitter.off('exit', runHooks).off('newListener', stayLast);
  };
}

type Farewell = (done: () => void) => void;

const farewells = new Set<Farewell>();
/** Registered, so that the listener of another copy of the package is not taken for the app's. */
const GIVES_WAY = Symbol.for('tablemesh.givesWay');

/** The `signal-exit` package listens too, and ends the process only if nobody else does. */
function hasOwnHandler(): boolean {
  const shared = Reflect.get(globalThis, Symbol.for('signal-exit emitter'));
  const older = Reflect.get(process, '__signal_exit_emitter__');
  const others = process.listeners('SIGTERM').filter((listener) => !(GIVES_WAY in listener));
  return others.length > (shared?.count ?? 0) + (older?.count ?? 0);
}

const terminate = Object.assign(
  (): void => {
    const isHandled = hasOwnHandler();
    const done = Array.from(farewells, (farewell) => new Promise<void>((resolve) => farewell(resolve)));
    // Some handlers end the process only if they are the last.
    if (isHandled) return void process.off('SIGTERM', terminate);
    Promise.all(done).then(() => {
      process.off('SIGTERM', terminate);
      // The first process of a container ignores the signal, and serves on until it is killed.
      if (process.pid !== 1) runHooks();
      process.kill(process.pid, 'SIGTERM');
    });
  },
  { [GIVES_WAY]: true },
);

/** Calls `farewell` on SIGTERM. Where the app has no handler, it awaits that, does as at an exit, and raises the signal again. */
export function atTermination(farewell: Farewell): () => void {
  // First, since a listener that was added with `once` is gone by the time that it runs.
  if (farewells.size === 0) process.prependListener('SIGTERM', terminate);
  farewells.add(farewell);
  return () => {
    if (farewells.delete(farewell) && farewells.size === 0) process.off('SIGTERM', terminate);
  };
}
