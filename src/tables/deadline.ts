import { checkOptions, type Rules, TTL } from '../base/options.js';
import type { Runtime } from '../base/runtime.js';
import { timeOf } from '../codec/lifetime.js';

export interface WriteOptions {
  /** The row expires this long from now. `Infinity` is no deadline, whatever the table's default. */
  ttlMs?: number;
}

const WRITE_RULES: Rules<WriteOptions> = { ttlMs: TTL };
/** The last moment that a `Date` can hold. */
export const LAST_MS = 8.64e15;

/** 0 is no deadline. */
export function deadlineIn(runtime: Runtime, ttlMs: number | undefined): number {
  return ttlMs === undefined || ttlMs === Infinity
    ? 0
    : Math.max(1, Math.min(LAST_MS, Math.ceil(runtime.now() + ttlMs)));
}

/** A deadline as users get it: by their process's own clock, and `undefined` for none. */
export function dateOf(runtime: Runtime, deadline: number): number | undefined {
  return timeOf(deadline) === 0 ? undefined : Math.min(LAST_MS, deadline + runtime.offsetMs());
}

export function ttlOf(
  call: string,
  options: WriteOptions | undefined,
  defaultMs: number | undefined,
): number | undefined {
  return options === undefined ? defaultMs : (checkOptions(call, options, WRITE_RULES).ttlMs ?? defaultMs);
}
