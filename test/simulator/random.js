/** Seeded chance (the sfc32 generator). */
export class Random {
  #state;

  constructor(seed) {
    this.#state = Int32Array.of(0x9e3779b9, seed / 2 ** 32, seed, 1);
    for (let round = 0; round < 15; round++) this.#word();
  }

  /** From 0 up to, and without, `bound`. */
  below(bound) {
    return Math.floor((this.#word() / 2 ** 32) * bound);
  }

  chance(probability) {
    return this.#word() / 2 ** 32 < probability;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  id() {
    return (this.#word() >>> 11) * 2 ** 32 + this.#word() || 1;
  }

  #word() {
    const state = this.#state;
    const word = (state[0] + state[1] + state[3]++) | 0;
    state[0] = state[1] ^ (state[1] >>> 9);
    state[1] = state[2] + (state[2] << 3);
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + word;
    return word >>> 0;
  }
}
