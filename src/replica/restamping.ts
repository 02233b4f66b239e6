import { MAX_SKEW_MS } from '../base/limits.js';
import type { Runtime } from '../base/runtime.js';
import type { Entry, Packed } from '../codec/entry.js';
import { timeOf } from '../codec/lifetime.js';
import { STAMPS_PER_MS } from '../codec/records.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import { type Clock, PACE, stampAt } from './clock.js';
import type { StampHistory } from './stamp-history.js';
import type { Corrections, StoreType } from './store.js';

export interface RestampTerms {
  readonly runtime: Runtime;
  readonly clock: Clock;
  readonly history: StampHistory;
  readonly oldOrigins: readonly number[];
  readonly newOrigin: number;
  /** The highest stamp, and the latest deadline, that came from the disk. */
  readonly loadedStamp: number;
  readonly loadedDeadline: number;
}

/**
 * Gives a run's writes the stamps and deadlines that they would have had under the right time, and a new origin, since
 * its files name the old stamps. Every stamp passes through twice: before {@link settle} it is only collected.
 */
export class Restamping {
  readonly #terms: RestampTerms;
  readonly #now: number;
  readonly #monotonic: number;
  readonly #paced: number;
  readonly #encoder = new ValueEncoder();
  readonly #decoder = new ValueDecoder();
  #collected: number[] | undefined = [];
  #old = new Float64Array();
  #new = new Float64Array();

  constructor(terms: RestampTerms) {
    this.#terms = terms;
    this.#now = terms.runtime.now();
    this.#paced = terms.clock.paced;
    this.#monotonic = terms.runtime.monotonic();
  }

  /** The new stamps keep their order, with room between them for one that was not collected. */
  settle(): void {
    let last = this.#terms.loadedStamp;
    this.#old = Float64Array.from(this.#collected ?? [])
      .sort()
      .filter((stamp, at, all) => stamp !== all[at - 1]);
    this.#new = this.#old.map((stamp) => {
      last = Math.max(last + 2, this.#ideal(stamp));
      return last;
    });
    this.#collected = undefined;
  }

  stamp(stamp: number): number {
    if (stamp <= this.#terms.loadedStamp) return stamp;
    if (this.#collected) {
      this.#collected.push(stamp);
      return stamp;
    }
    let [low, high] = [-1, this.#old.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (this.#old[middle] <= stamp) low = middle;
      else high = middle;
    }
    if (this.#old[low] === stamp) return this.#new[low];
    const above = (this.#new[low] ?? this.#terms.loadedStamp) + 1;
    return Math.min((this.#new[high] ?? Infinity) - 1, Math.max(above, this.#ideal(stamp) - 1));
  }

  /** `siblings` are all the entries of its key. */
  entry(type: StoreType, entry: Entry, siblings: readonly Entry[]): Entry {
    const { oldOrigins, newOrigin, loadedStamp, loadedDeadline, history } = this.#terms;
    const isOwn = ({ origin, stamp }: Entry): boolean => oldOrigins.includes(origin) && stamp > loadedStamp;
    if (!isOwn(entry)) return entry;
    const { time, monotonic } = history.momentOf(entry.stamp);
    const errorMs = Math.round(time - monotonic - (this.#now - this.#monotonic));
    const isWrong = Math.abs(errorMs) > MAX_SKEW_MS && !history.holdsForeignDeadlines;
    const correct = (at: number): number => (isWrong && timeOf(at) > 0 ? Math.max(1, at - errorMs) : at);
    const inherited = siblings.some((other) => !isOwn(other) && other.deadline === entry.deadline);
    // Such a tombstone lingers only for the sake of a row that a peer may hold.
    const lingers = entry.value === undefined && !type.merges;
    const corrections: Corrections = {
      stamp: (stamp) => this.stamp(stamp),
      origin: (origin) => this.#origin(origin),
      date: correct,
    };
    return {
      ...entry,
      value: this.#inside(entry.value, type.restampValue, corrections),
      note: this.#inside(entry.note, type.restampNote, corrections),
      deadline: lingers
        ? Math.min(entry.deadline, loadedDeadline)
        : inherited
          ? entry.deadline
          : correct(entry.deadline),
      stamp: this.stamp(entry.stamp),
      origin: newOrigin,
      rankStamp: this.stamp(entry.rankStamp),
      rankOrigin: this.#origin(entry.rankOrigin),
      base: this.stamp(entry.base),
      replaces: entry.replaces?.map((number, at) => (at % 2 === 0 ? this.#origin(number) : this.stamp(number))),
    };
  }

  /** What the clock would have read at that moment. */
  #ideal(stamp: number): number {
    const agoMs = Math.max(0, this.#monotonic - this.#terms.history.momentOf(stamp).monotonic);
    const isAhead = this.#paced > stampAt(this.#now + MAX_SKEW_MS);
    return Math.floor(isAhead ? this.#paced - agoMs * PACE : stampAt(this.#now) - agoMs * STAMPS_PER_MS);
  }

  #origin(origin: number): number {
    return this.#terms.oldOrigins.includes(origin) ? this.#terms.newOrigin : origin;
  }

  #inside(
    packed: Packed | undefined,
    restamp: StoreType['restampValue'],
    corrections: Corrections,
  ): Packed | undefined {
    if (packed === undefined || !restamp) return packed;
    return this.#encoder.encode(restamp(this.#decoder.mutable(packed) as never, corrections), '', '');
  }
}
