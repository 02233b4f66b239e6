/** Gives a result once what it waits for is so, `undefined` until then, and throws if it never can be. */
export interface Condition<Result> {
  (): Result | undefined;
  /** Conditions that name the same queue settle in the order in which they came, so only the first is checked. */
  readonly queue?: string;
}

export function inQueue<Result>(queue: string, condition: () => Result | undefined): Condition<Result> {
  (condition as { queue?: string }).queue = queue;
  return condition;
}

class Waiter {
  /** Returns whether its condition is settled. */
  readonly check: () => boolean;
  before: Waiter = this;
  after: Waiter = this;

  constructor(check: () => boolean) {
    this.check = check;
  }

  /** It may be called again. */
  leave(): void {
    this.before.after = this.after;
    this.after.before = this.before;
    this.before = this.after = this;
  }
}

/** The conditions that callers are waiting on. */
export class Conditions {
  /** Each is a ring of waiters, closed by one that stands for the queue. Those with a name are few, and stay. */
  readonly #queues = new Map<string | Waiter, Waiter>();

  /** Checks `condition` now, and at each {@link check} until it is settled. Returns a function that gives up. */
  watch<Result>(
    condition: Condition<Result>,
    resolve: (result: Result) => void,
    reject: (error: unknown) => void,
  ): () => void {
    const leave = (): void => {
      waiter.leave();
      if (condition.queue === undefined) this.#queues.delete(waiter);
    };
    const waiter = new Waiter(() => {
      try {
        const result = condition();
        if (result === undefined) return false;
        resolve(result);
      } catch (error) {
        reject(error);
      }
      leave();
      return true;
    });
    const name = condition.queue ?? waiter;
    let queue = this.#queues.get(name);
    if (!queue) {
      queue = new Waiter(() => false);
      this.#queues.set(name, queue);
    }
    waiter.before = queue.before;
    waiter.after = queue;
    queue.before.after = waiter;
    queue.before = waiter;
    while (queue.after.check());
    return leave;
  }

  check(): void {
    for (const queue of this.#queues.values()) while (queue.after.check());
  }
}
