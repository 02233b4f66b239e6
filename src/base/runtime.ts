export type Cancel = () => void;

/** Time and chance. Passed in everywhere below the public classes, so that the simulator can seed them. */
export interface Runtime {
  /** The time in epoch milliseconds: in a node, the cluster's. It may jump, so it serves deadlines and stamps only. */
  now(): number;
  /** How far this process's own clock is ahead of {@link now}. A date that a user gives or gets is by that clock. */
  offsetMs(): number;
  /** Milliseconds that only move forward. */
  monotonic(): number;
  /** An integer from 1 to 2^53 - 1. */
  randomId(): number;
  /** A timer that does not hold the process open. */
  after(delayMs: number, run: () => void): Cancel;
  /** Runs at the end of this turn of the event loop. */
  defer(run: () => void): void;
}

/** Long work, cut into steps that each take about a millisecond. */
export type Steps<Result = void> = Generator<undefined, Result, undefined>;

/**
 * Runs one step each turn of the event loop, the first at once. Cancelling runs the `finally` blocks of `steps`: at
 * once, or from inside a step when that ends.
 */
export function runSteps<Result>(
  runtime: Runtime,
  steps: Steps<Result>,
  done: (result: Result) => void,
  failed: (error: unknown) => void,
): Cancel {
  let cancelled = false;
  let stepping = false;
  const step = (): void => {
    if (cancelled) return;
    let next: IteratorResult<undefined, Result>;
    stepping = true;
    try {
      next = steps.next();
      if (cancelled) steps.return(undefined as never);
    } catch (error) {
      stepping = false;
      if (!cancelled) failed(error);
      return;
    }
    stepping = false;
    if (cancelled) return;
    if (next.done) done(next.value);
    else runtime.defer(step);
  };
  step();
  return () => {
    cancelled = true;
    if (!stepping) steps.return(undefined as never);
  };
}

/** The delay before retry number `attempt` (from 0): doubling from `firstMs` up to `mostMs`, less up to half. */
export function backoffMs(runtime: Runtime, attempt: number, firstMs: number, mostMs: number): number {
  const delayMs = Math.min(mostMs, firstMs * 2 ** Math.min(attempt, 30));
  return Math.ceil(delayMs * (1 - (runtime.randomId() % 1000) / 2000));
}
