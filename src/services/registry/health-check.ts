import type { Cancel } from '../../base/runtime.js';
import { guardedController } from '../../base/signals.js';
import { wait } from '../../base/wait.js';
import type { NodeHost } from '../../node/host.js';

export type HealthCheck = (context: { signal: AbortSignal }) => boolean | PromiseLike<boolean>;

/** Returns what runs `check` once. That never rejects, and logs the reason when the instance turns unhealthy. */
export function healthCheckOf(
  { log }: NodeHost,
  service: string,
  check: HealthCheck,
  limits: { timeoutMs: number; signal: AbortSignal },
): () => Promise<boolean> {
  let healthy = true;
  return async () => {
    const over = guardedController(log);
    try {
      const verdict = await wait<unknown>('The health check', limits, (resolve, reject) => {
        (async () => check({ signal: over.signal }))().then(resolve, reject);
        return undefined;
      });
      if (!verdict) throw new Error(`The health check returned ${verdict}, and must return true.`);
      healthy = true;
    } catch (error) {
      over.abort();
      if (healthy && !limits.signal.aborted) log.error('A service is unhealthy', error, { service });
      healthy = false;
    }
    return healthy;
  };
}

/** Reports the outcome of `check` again and again, one at a time, until `stop` aborts. */
export function repeatCheck(
  { runtime, log }: NodeHost,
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
