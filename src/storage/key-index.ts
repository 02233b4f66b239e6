import { HASH, type Heads } from './heads.js';

/** A segment doubles up to this, and then splits, so that growing never moves more entries than that at once. */
const MAX_BUCKETS = 1 << 14;
const MAX_DEPTH = 12;
const MAX_LOAD = 0.7;
/** A bucket holds its slot plus one in these bits, and above them 8 bits of the hash. 0 is an empty bucket. */
const SLOT_BITS = 0xffffff;

const SLOTS = new Int32Array(MAX_BUCKETS);
const HASHES = new Int32Array(MAX_BUCKETS);

function tagOf(hash: number): number {
  return (hash << 10) & ~SLOT_BITS;
}

class Segment {
  size = 0;
  readonly buckets: Int32Array;
  /** The number of leading bits that its hashes share. */
  readonly depth: number;

  constructor(buckets: number, depth: number) {
    this.buckets = new Int32Array(buckets);
    this.depth = depth;
  }

  enter(hash: number, slot: number): void {
    const { buckets } = this;
    const mask = buckets.length - 1;
    let at = hash & mask;
    while (buckets[at] !== 0) at = (at + 1) & mask;
    buckets[at] = tagOf(hash) | (slot + 1);
    this.size++;
  }
}

/** Slots by the hash of their keys, in typed arrays: open addressing within a segment, and segments by leading bits. */
export class KeyIndex {
  readonly #heads: Heads;
  #segments: Segment[] = [];
  #depth = 0;
  /** Where the search stands. */
  #at = 0;

  constructor(heads: Heads) {
    this.#heads = heads;
  }

  get memoryBytes(): number {
    return this.#segments.reduce(
      (bytes, { buckets, depth }) => bytes + buckets.byteLength / 2 ** (this.#depth - depth),
      0,
    );
  }

  /** The first slot whose key may have that hash, or -1. {@link next} gives the others. */
  first(hash: number): number {
    this.#at = hash - 1;
    return this.#segments.length === 0 ? -1 : this.next(hash);
  }

  next(hash: number): number {
    const { buckets } = this.#segmentOf(hash);
    const mask = buckets.length - 1;
    const tag = tagOf(hash);
    for (let at = (this.#at + 1) & mask; buckets[at] !== 0; at = (at + 1) & mask) {
      if ((buckets[at] & ~SLOT_BITS) !== tag) continue;
      this.#at = at;
      return (buckets[at] & SLOT_BITS) - 1;
    }
    return -1;
  }

  /** Has the processor fetch the bucket of that hash. */
  prefetch(hash: number): void {
    if (this.#segments.length === 0) return;
    const { buckets } = this.#segmentOf(hash);
    this.#at ^= buckets[hash & (buckets.length - 1)];
  }

  add(hash: number, slot: number): void {
    if (this.#segments.length === 0) this.#segments.push(new Segment(8, 0));
    const segment = this.#segmentOf(hash);
    segment.enter(hash, slot);
    if (segment.size > segment.buckets.length * MAX_LOAD) this.#grow(segment, hash);
  }

  /** Moves the entries after it back, so that no mark is left to slow later searches. */
  remove(hash: number, slot: number): void {
    const segment = this.#segmentOf(hash);
    const { buckets } = segment;
    const mask = buckets.length - 1;
    let hole = hash & mask;
    while ((buckets[hole] & SLOT_BITS) !== slot + 1) hole = (hole + 1) & mask;
    for (let at = (hole + 1) & mask; buckets[at] !== 0; at = (at + 1) & mask) {
      const home = this.#heads.get((buckets[at] & SLOT_BITS) - 1, HASH) & mask;
      if (((at - home) & mask) < ((at - hole) & mask)) continue;
      buckets[hole] = buckets[at];
      hole = at;
    }
    buckets[hole] = 0;
    segment.size--;
  }

  /** For one that is empty: makes room for that many at once. To grow by steps took a tenth of a restore. */
  reserve(count: number): void {
    const depth = Math.ceil(Math.log2(count / (MAX_BUCKETS * MAX_LOAD)));
    if (!(depth > 0)) return;
    this.#depth = Math.min(MAX_DEPTH, depth);
    this.#segments = Array.from({ length: 1 << this.#depth }, () => new Segment(MAX_BUCKETS, this.#depth));
  }

  clear(): void {
    this.#segments = [];
    this.#depth = 0;
  }

  #segmentOf(hash: number): Segment {
    return this.#segments[(hash >>> 1) >>> (31 - this.#depth)];
  }

  #grow({ buckets, depth }: Segment, hash: number): void {
    const splits = buckets.length === MAX_BUCKETS && depth < MAX_DEPTH;
    if (splits && depth === this.#depth) {
      this.#segments = this.#segments.flatMap((segment) => [segment, segment]);
      this.#depth++;
    }
    const span = 1 << (this.#depth - depth);
    const start = ((hash >>> 1) >>> (31 - this.#depth)) & -span;
    const made = (): Segment => (splits ? new Segment(MAX_BUCKETS, depth + 1) : new Segment(2 * buckets.length, depth));
    this.#segments.fill(made(), start, start + span);
    if (splits) this.#segments.fill(made(), start + span / 2, start + span);
    // Three loops with no branch in them but the probe's, so that the processor fetches many hashes at once.
    const slots = buckets.length > MAX_BUCKETS ? new Int32Array(buckets.length) : SLOTS;
    const hashes = buckets.length > MAX_BUCKETS ? new Int32Array(buckets.length) : HASHES;
    let count = 0;
    for (let at = 0; at < buckets.length; at++) {
      const slot = buckets[at] & SLOT_BITS;
      slots[count] = slot - 1;
      count += -slot >>> 31;
    }
    this.#heads.gather(HASH, slots, count, hashes);
    for (let at = 0; at < count; at++) this.#segmentOf(hashes[at]).enter(hashes[at], slots[at]);
  }
}
