import type { LimitsHost } from './host.js';
import { type Operation, type OperationResult, perform } from './operation.js';
import { counterWindows, Router } from './router.js';

/** A way to count the requests of rate limiters, which are told apart by name. */
export interface Counting {
  perform(limiter: string, operation: Operation): Promise<OperationResult>;
  resetAll(limiter: string): unknown;
}

/** On a node's counters. */
export function countingOn(host: LimitsHost, exact: boolean): Counting {
  const { peers, life, waits, runtime } = host;
  // A local store has no use for one, and a closed node refuses every call.
  const router = exact && peers && !life.closing && host.shared('rate limit router', () => new Router(host, peers));
  return {
    async perform(limiter, operation) {
      if (router) return router.perform(limiter, operation);
      const result = await perform(counterWindows(host, limiter), operation, runtime);
      if (operation.type === 'reset') await waits.spread();
      return result;
    },
    resetAll: (limiter) => counterWindows(host, limiter).resetAll(),
  };
}
