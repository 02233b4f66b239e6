/** Gives a result once what it waits for is so, `undefined` until then, and throws if it never can be. */
export type Condition<Result> = () => Result | undefined;

/** The conditions that callers are waiting on. */
export class Conditions {
  readonly #checks = new Set<() => void>();

  /** Checks `condition` now, and at each {@link check} until it is settled. Returns a function that gives up. */
  watch<Result>(
    condition: Condition<Result>,
    resolve: (result: Result) => void,
    reject: (error: unknown) => void,
  ): () => void {
    const check = (): void => {
      try {
        const result = condition();
        if (result === undefined) return;
        resolve(result);
      } catch (error) {
        reject(error);
      }
      this.#checks.delete(check);
    };
    this.#checks.add(check);
    check();
    return () => this.#checks.delete(check);
  }

  check(): void {
    if (this.#checks.size === 0) return;
    for (const check of this.#checks) check();
  }
}
