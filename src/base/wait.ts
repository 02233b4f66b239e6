import { TablemeshError } from './error.js';
import { DURATION, type Rules, rule } from './options.js';
import { onAbort } from './signals.js';

export interface WaitOptions {
  /** Rejects with `TIMEOUT` after this long. */
  timeoutMs?: number;
  /** Rejects with `ABORTED` when this aborts. */
  signal?: AbortSignal;
}

export const WAIT_RULES: Rules<WaitOptions> = {
  timeoutMs: DURATION,
  signal: rule('an AbortSignal', (value) => typeof (value as AbortSignal | null)?.addEventListener === 'function'),
};

export const DEFAULT_TIMEOUT_MS = 10_000;

/**
 * Settles as `start` says, unless the time runs out or the signal aborts first. `start` returns its clean-up, which
 * runs however the wait ends. `advice` is read on a timeout, to say what was missing.
 */
export function wait<Result>(
  call: string,
  { timeoutMs, signal }: WaitOptions,
  start: (resolve: (result: Result) => void, reject: (error: unknown) => void) => (() => void) | undefined,
  advice?: () => string,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    let over = false;
    let timer: NodeJS.Timeout | undefined;
    let cleanUp: (() => void) | undefined;
    let unlisten: (() => void) | undefined;
    const ending =
      <Outcome>(settle: (outcome: Outcome) => void) =>
      (outcome: Outcome): void => {
        if (over) return;
        over = true;
        clearTimeout(timer);
        unlisten?.();
        cleanUp?.();
        settle(outcome);
      };
    const fail = ending(reject);
    const abort = (): void => fail(new TablemeshError('ABORTED', `${call} was aborted.`, { cause: signal?.reason }));

    if (signal?.aborted) return abort();
    cleanUp = start(ending(resolve), fail);
    if (over) return cleanUp?.();
    // `start` may have run a user's code.
    if (signal?.aborted) return abort();
    unlisten = signal && onAbort(signal, abort);
    if (timeoutMs === undefined) return;
    timer = setTimeout(
      () =>
        fail(new TablemeshError('TIMEOUT', `${call} timed out after ${timeoutMs} ms.${advice ? ` ${advice()}` : ''}`)),
      timeoutMs,
    );
  });
}
