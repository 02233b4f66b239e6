const MAX_RECENT = 1024;

/** Small numbers for origins, so that a row names its writer in four bytes. One that returns late gets another. */
export class Origins {
  readonly #labels = new Map<number, number>();
  readonly #origins: number[] = [];
  #last = 0;

  labelOf(origin: number): number {
    if (this.#origins[this.#last] === origin) return this.#last;
    if (!this.#labels.has(origin)) {
      if (this.#labels.size === MAX_RECENT) this.#labels.clear();
      this.#labels.set(origin, this.#origins.push(origin) - 1);
    }
    this.#last = this.#labels.get(origin) as number;
    return this.#last;
  }

  at(label: number): number {
    return this.#origins[label];
  }
}
