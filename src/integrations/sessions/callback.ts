import { atEndOfTurn, atNextTick } from '../../base/real-runtime.js';
import { isPromise, type Soon } from '../../base/soon.js';
import type { Sessions } from './sessions.js';

export type Callback<Result = void> = (error: Error | null, result?: Result) => void;

/**
 * Gives the outcome of `work` to `callback`, or with none as a promise. What the callback throws is never taken for a
 * failure of `work`. It is called later, unless `atOnce` and the result is there already.
 */
export function answer<Result>(
  sessions: Sessions,
  callback: Callback<Result> | undefined,
  work: () => Soon<Result>,
  atOnce = false,
): Promise<Result> | undefined {
  let result: Soon<Result>;
  try {
    result = work();
  } catch (error) {
    result = Promise.reject(error);
  }
  if (typeof callback !== 'function') {
    const promise = Promise.resolve(result);
    // `req.session.destroy()` passes no callback and drops the promise, which must not end the process.
    promise.catch((error) => sessions.report(error));
    return promise;
  }
  if (isPromise(result)) {
    result.then(
      (value) => atNextTick(callback, null, value),
      (error) => atNextTick(callback, error),
    );
  } else if (atOnce) {
    callback(null, result);
  } else {
    // The requests of one turn then run together and share a batch: 15% more saves a second than with `nextTick`.
    atEndOfTurn(callback, null, result);
  }
  return undefined;
}
