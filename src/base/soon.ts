/** A result, or its promise if the network is needed. Most requests never make a promise. */
export type Soon<Result> = Result | Promise<Result>;

/** Not by `instanceof`: under Jest, the promises of Node's own modules are of another realm. */
export function isPromise<Result>(result: Soon<Result>): result is Promise<Result> {
  return typeof (result as Partial<Promise<Result>> | null | undefined)?.then === 'function';
}

/** `then`, for a result that may be there already. */
export function andThen<Result, Next>(result: Soon<Result>, next: (result: Result) => Soon<Next>): Soon<Next> {
  return isPromise(result) ? result.then(next) : next(result);
}
