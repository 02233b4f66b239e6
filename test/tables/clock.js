import { onTestFinished, vi } from 'vitest';

/** Stops the wall clock until the test ends. With `timers`, the sweeper too runs only when they are advanced. */
export function stopClock({ timers = false } = {}) {
  vi.useFakeTimers({ toFake: timers ? ['Date', 'performance', 'setTimeout', 'clearTimeout'] : ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  return Date.now();
}

/** Moves the wall clock, and runs no timer. */
export function pass(ms) {
  vi.setSystemTime(Date.now() + ms);
}
