/** Gives a result once what it waits for is so, `undefined` until then, and throws if it never can be. */
export interface Condition<Result> {
  (): Result | undefined;
  /** Conditions that name the same line settle in the order in which they came, so only the first is checked. */
  readonly line?: string;
}

export function inLine<Result>(line: string, condition: () => Result | undefined): Condition<Result> {
  return Object.assign(condition, { line });
}

/** Returns whether its condition is settled. */
type Check = () => boolean;

/** The conditions that callers are waiting on. */
export class Conditions {
  /** A condition that names no line has one to itself. */
  readonly #lines = new Map<string | Check, Set<Check>>();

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
    const name = condition.line ?? check;
    const line = this.#lines.get(name) ?? new Set();
    this.#lines.set(name, line.add(check));
    this.#advance(name, line);
    return () => this.#remove(name, line, check);
  }

  check(): void {
    if (this.#lines.size === 0) return;
    for (const [name, line] of this.#lines) this.#advance(name, line);
  }

  #advance(name: string | Check, line: Set<Check>): void {
    for (const check of line) {
      if (!check()) return;
      this.#remove(name, line, check);
    }
  }

  #remove(name: string | Check, line: Set<Check>, check: Check): void {
    if (line.delete(check) && line.size === 0) this.#lines.delete(name);
  }
}
