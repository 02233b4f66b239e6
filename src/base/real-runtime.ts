import { randomBytes } from 'node:crypto';
import type { Runtime } from './runtime.js';

export const realRuntime: Runtime = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  randomId: () => Number(randomBytes(8).readBigUInt64LE() >> 11n) || 1,
  after(delayMs, run) {
    const timer = setTimeout(run, delayMs).unref();
    return () => clearTimeout(timer);
  },
  defer: (run) => setImmediate(run),
};
