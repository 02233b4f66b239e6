/** Gives a result once what it waits for is so, `undefined` until then, and throws if it never can be. */
export interface Condition<Result> {
  (): Result | undefined;
  /** Conditions that name the same queue settle in the order in which they came, so only the first is checked. */
  readonly queue?: string;
}

export function inQueue<Result>(queue: string, condition: () => Result | undefined): Condition<Result> {
  return Object.assign(condition, { queue });
}

/** Returns whether its condition is settled. */
type Check = () => boolean;

/** The conditions that callers are waiting on. */
export class Conditions {
  /** A condition that names no queue has one to itself. */
  readonly #queues = new Map<string | Check, Set<Check>>();

  /** Checks `condition` now, and at each {@link check} until it is settled. Returns a function that gives up. */
  watch<Result>(
    condition: Condition<Result>,
    resolve: (result: Result) => void,
    reject: (error: unknown) => void,
  ): () => void {
    const check: Check = () => {
      try {
        const result = condition();
        if (result === undefined) return false;
        resolve(result);
      } catch (error) {
        reject(error);
      }
      return true;
    };
    const name = condition.queue ?? check;
    const queue = this.#queues.get(name) ?? new Set();
    this.#queues.set(name, queue.add(check));
    this.#advance(name, queue);
    return () => this.#remove(name, queue, check);
  }

  check(): void {
    if (this.#queues.size === 0) return;
    for (const [name, queue] of this.#queues) this.#advance(name, queue);
  }

  #advance(name: string | Check, queue: Set<Check>): void {
    for (const check of queue) {
      if (!check()) return;
      this.#remove(name, queue, check);
    }
  }

  #remove(name: string | Check, queue: Set<Check>, check: Check): void {
    if (queue.delete(check) && queue.size === 0) this.#queues.delete(name);
  }
}
