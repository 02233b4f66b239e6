import sortedBtree from 'sorted-btree';
import type { Key } from '../codec/entry.js';
import { compareKeys } from '../codec/key.js';
import type { Store } from '../replica/store.js';
import { ownKey } from '../storage/key-bytes.js';
import type { KeySet } from '../storage/key-sets.js';
import { compareScores, type Score } from './score.js';

// The package is CommonJS with a default export, which Node and bundlers unwrap differently.
const BTree = sortedBtree.default ?? (sortedBtree as never);

/** Measured, with short keys. */
const KEY_BYTES = 50;
const PAIR_BYTES = 95;

/** A node of sorted-btree, which counts its keys and has no call that ranks one. So its version is pinned. */
interface TreeNode<Place> {
  /** Of a leaf, or else the highest of each child. */
  readonly keys: readonly Place[];
  readonly children?: readonly TreeNode<Place>[];
  size(): number;
}

/** A store's rows in an order, where each has one place. Rows that are due are passed over. */
abstract class Order<Place> {
  protected readonly store: Store;
  protected readonly tree: InstanceType<typeof BTree<Place, undefined>>;
  protected readonly compare: (one: Place, other: Place) => number;
  /** Goes up with each change of the tree, which its iterators do not survive. */
  protected version = 0;

  constructor(store: Store, compare: (one: Place, other: Place) => number) {
    this.store = store;
    this.compare = compare;
    this.tree = new BTree<Place, undefined>(undefined, compare);
  }

  protected abstract keyAt(place: Place): Key;

  /** The nearest place past `place`, which need not be taken, or with none the first. */
  step(place: Place | undefined, reverse: boolean): Place | undefined {
    let next = place;
    do next = reverse ? this.tree.nextLowerKey(next) : this.tree.nextHigherKey(next);
    while (next !== undefined && this.store.slotOf(this.keyAt(next)) < 0);
    return next;
  }

  /** Includes `from` and excludes `to`, in either direction. Writes may go on. */
  *between(from: Place | undefined, to: Place | undefined, reverse: boolean): Generator<Key, undefined> {
    const { compare, tree } = this;
    const end = reverse ? from : to;
    const placesFrom = (start: Place | undefined): Iterator<[Place, undefined], undefined> =>
      reverse ? tree.entriesReversed(start, undefined, true) : tree.entries(start);
    let places = placesFrom(reverse ? to : from);
    for (let place = places.next().value?.[0]; place !== undefined; place = places.next().value?.[0]) {
      if (end !== undefined && compare(place, end) < 0 === reverse) return;
      const { version } = this;
      if (this.store.slotOf(this.keyAt(place)) >= 0) yield this.keyAt(place);
      if (version === this.version) continue;
      places = placesFrom(place);
      if (!reverse && tree.has(place)) places.next();
    }
  }

  /** The places from the lowest on that pass `test`. Rows that are due count too. */
  protected countWhile(test: (place: Place) => boolean): number {
    let count = 0;
    for (let node = Reflect.get(this.tree, '_root') as TreeNode<Place> | undefined; node; ) {
      const { keys, children } = node;
      let at = 0;
      for (let end = keys.length; at < end; ) {
        const middle = (at + end) >>> 1;
        if (test(keys[middle])) at = middle + 1;
        else end = middle;
      }
      for (let before = 0; before < at; before++) count += children ? children[before].size() : 1;
      node = children?.[at];
    }
    return count;
  }
}

export class KeyOrder extends Order<Key> {
  constructor(store: Store) {
    super(store, compareKeys);
    store.indexBytesPerRow += KEY_BYTES;
    const build = (): void => {
      this.version++;
      this.tree.clear();
      for (const key of store.rows.keys()) this.tree.set(key, undefined);
    };
    build();
    store.observe((_cause, key, previous, next) => {
      if (next === undefined || previous === undefined) this.version++;
      if (next === undefined) this.tree.delete(key);
      else if (previous === undefined) this.tree.set(ownKey(key), undefined);
    }, build);
  }

  protected keyAt(key: Key): Key {
    return key;
  }
}

interface Pair {
  readonly score: Score;
  readonly key: Key;
}

function comparePairs(one: Pair, other: Pair): number {
  return compareScores(one.score, other.score) || compareKeys(one.key, other.key);
}

/** Below the rows of that score, since keys are finite. */
function floorOf(score: Score | undefined): Pair | undefined {
  return score === undefined ? undefined : { score, key: -Infinity };
}

/** Rows by a score, and then by key. Its owner says when one moves. */
export class ScoreOrder extends Order<Pair> {
  constructor(store: Store) {
    super(store, comparePairs);
    store.indexBytesPerRow += PAIR_BYTES;
  }

  /** A row with no score is in no place. */
  move(key: Key, from: Score | undefined, to: Score | undefined): void {
    if (from === to) return;
    this.version++;
    if (from !== undefined) this.tree.delete({ score: from, key });
    // A decoded text is a slice, which would keep its whole row alive.
    if (to !== undefined) this.tree.set({ score: typeof to === 'string' ? ownKey(to) : to, key }, undefined);
  }

  clear(): void {
    this.version++;
    this.tree.clear();
  }

  /** The keys of the scores from `from`, and below `to`. */
  range(from: Score | undefined, to: Score | undefined, reverse: boolean): Generator<Key, undefined> {
    return this.between(floorOf(from), floorOf(to), reverse);
  }

  keysWith(score: Score): KeySet {
    const sideOf = (pair: Pair): number => compareScores(pair.score, score);
    const size = this.countWhile((pair) => sideOf(pair) <= 0) - this.countWhile((pair) => sideOf(pair) < 0);
    return { size, [Symbol.iterator]: () => this.#tied(score) };
  }

  *#tied(score: Score): Generator<Key, undefined> {
    for (
      let pair = this.step(floorOf(score), false);
      pair && compareScores(pair.score, score) === 0;
      pair = this.step(pair, false)
    )
      yield pair.key;
  }

  /** How many rows come before a live one. `scoreAt` gives the score of a slot. */
  rank(key: Key, reverse: boolean, scoreAt: (slot: number, key: Key) => Score | undefined): number | undefined {
    const { store } = this;
    const slot = store.slotOf(key);
    const score = slot < 0 ? undefined : scoreAt(slot, key);
    if (score === undefined) return undefined;
    const own = { score, key };
    const below = this.countWhile((pair) => comparePairs(pair, own) < 0);
    const due = store.unswept().filter(([other, otherSlot]) => {
      const otherScore = store.isDue(otherSlot) ? scoreAt(otherSlot, other) : undefined;
      return otherScore !== undefined && comparePairs({ score: otherScore, key: other }, own) === (reverse ? 1 : -1);
    });
    return (reverse ? this.tree.size - 1 - below : below) - due.length;
  }

  protected keyAt({ key }: Pair): Key {
    return key;
  }
}
