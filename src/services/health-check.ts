import type { Cancel } from '../base/runtime.js';
import { wait } from '../base/wait.js';
import type { Engine } from '../node/engine.js';

export type HealthCheck = (context: { signal: AbortSignal }) => boolean | PromiseLike<boolean>;

/** Never rejects: a check that throws or takes too long has failed. */
export async function checkHealth(check: HealthCheck, timeoutMs: number, stop: AbortSignal): Promise<boolean> {
  const over = new AbortController();
  try {
    return await wait<boolean>('The health check', { timeoutMs, signal: stop }, String, (resolve, reject) => {
      (async () => Boolean(await check({ signal: over.signal })))().then(resolve, reject);
      return undefined;
    });
  } catch {
    over.abort();
    return false;
  }
}

/** Reports the outcome of `check` again and again, one at a time, until `stop` aborts. */
export function repeatCheck(
  { runtime, log }: Engine,
  check: () => Promise<boolean>,
  intervalMs: number,
  stop: AbortSignal,
  report: (healthy: boolean) => void,
): void {
  let cancel: Cancel | undefined;
  const schedule = (): void => {
    cancel = runtime.after(intervalMs, async () => {
      const healthy = await check();
      if (stop.aborted) return;
      schedule();
      log.guard('A service', () => report(healthy));
    });
  };
  stop.addEventListener('abort', () => cancel?.());
  if (!stop.aborted) schedule();
}
