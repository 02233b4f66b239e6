import type { Cancel } from '../base/runtime.js';

const STEPS = 10;

/** A timer that a pause of this process does not run down: it counts short steps, and a pause is one step. */
export function afterAwake(delayMs: number, run: () => void): Cancel {
  let left = STEPS;
  const timer = setInterval(() => {
    if (--left > 0) return;
    clearInterval(timer);
    run();
  }, delayMs / STEPS);
  return () => clearInterval(timer);
}
