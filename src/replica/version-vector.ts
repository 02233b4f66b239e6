import { RecordWriter, readRecords } from '../codec/records.js';

/** A stamp for each origin. An origin that is absent stands at 0. */
export class VersionVector {
  readonly #stamps: Map<number, number>;
  /** One origin is asked for many times in a row. */
  #lastOrigin = Number.NaN;
  #lastStamp = Number.NaN;
  /** It was raised again, and the map does not show that yet: a write to it for each row took a fortieth of a join. */
  #isAhead = false;

  constructor(stamps: Iterable<readonly [number, number]> = []) {
    this.#stamps = new Map(stamps);
  }

  /** Raises `vector` by what the bytes say. */
  static decode(bytes: Buffer, vector = new VersionVector()): VersionVector {
    readRecords(bytes, { seen: (origin, stamp) => vector.raise(origin, stamp) });
    return vector;
  }

  get size(): number {
    return this.#stamps.size;
  }

  get(origin: number): number {
    if (origin !== this.#lastOrigin) {
      this.#settled();
      this.#lastOrigin = origin;
      this.#lastStamp = this.#stamps.get(origin) ?? 0;
    }
    return this.#lastStamp;
  }

  covers(entry: { readonly origin: number; readonly stamp: number }): boolean {
    return entry.stamp <= this.get(entry.origin);
  }

  /** Returns whether that changed it. */
  raise(origin: number, stamp: number): boolean {
    if (stamp <= this.get(origin)) return false;
    if (this.#lastStamp === 0) this.#stamps.set(origin, stamp);
    else this.#isAhead = true;
    this.#lastStamp = stamp;
    return true;
  }

  /** Every write that `other` covers and this does not has a stamp above the result. Infinity if there is none. */
  lacksAbove(other: VersionVector): number {
    let lowest = Infinity;
    for (const [origin, stamp] of other) {
      const own = this.get(origin);
      if (own < stamp && own < lowest) lowest = own;
    }
    return lowest;
  }

  includes(other: VersionVector): boolean {
    return this.lacksAbove(other) === Infinity;
  }

  /** Removes the origins in which `other` is at least as far. */
  subtract(other: VersionVector): void {
    for (const [origin, stamp] of this.#settled()) if (stamp <= other.get(origin)) this.#stamps.delete(origin);
    this.#lastOrigin = Number.NaN;
  }

  clear(): void {
    if (this.#settled().size > 0) this.#stamps.clear();
    this.#lastOrigin = Number.NaN;
  }

  encode(): Buffer {
    const out = new RecordWriter();
    for (const [origin, stamp] of this.#settled()) out.seen(origin, stamp);
    return out.take();
  }

  /** The same in runs that each fit a frame. There is at least one. */
  encodeParts(): Buffer[] {
    const out = new RecordWriter();
    const parts: Buffer[] = [];
    for (const [origin, stamp] of this.#settled()) {
      if (out.full) parts.push(out.take());
      out.seen(origin, stamp);
    }
    return [...parts, out.take()];
  }

  /** Only so many of the origins whose last writes are the latest, and of those whose are the earliest. */
  ends(latest: number, earliest = 0): VersionVector {
    if (this.size <= latest + earliest) return new VersionVector(this);
    const sorted = [...this].sort(([, one], [, other]) => other - one);
    return new VersionVector([...sorted.slice(0, latest), ...sorted.slice(sorted.length - earliest)]);
  }

  [Symbol.iterator](): IterableIterator<[number, number]> {
    return this.#settled().entries();
  }

  #settled(): Map<number, number> {
    if (this.#isAhead) this.#stamps.set(this.#lastOrigin, this.#lastStamp);
    this.#isAhead = false;
    return this.#stamps;
  }
}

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
