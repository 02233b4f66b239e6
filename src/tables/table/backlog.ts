import { MIB } from '../../base/limits.js';
import type { Key, Packed } from '../../codec/entry.js';
import type { Cause } from '../../replica/store.js';

/** A change of one row, with its values still encoded. */
export interface RowChange {
  /** The number of the last watcher that had been added when it was made. */
  readonly lastWatcher: number;
  readonly type: Cause;
  readonly key: Key;
  readonly previous: Packed | undefined;
  readonly next: Packed | undefined;
  readonly local: boolean;
}

/** Past this, the changes of one row are merged. */
const MAX_BYTES = 32 * MIB;
/** What a change takes beside its key and values. */
const CHANGE_BYTES = 200;
/** A clear keeps the table's pages as they were, so a few of them fill the backlog. */
const CLEAR_BYTES = MAX_BYTES / 4;

function weigh({ key, previous = '', next = '' }: RowChange): number {
  return CHANGE_BYTES + String(key).length + previous.length + next.length;
}

/**
 * The changes of one table that its watchers have yet to hear of, in order. Once it is full it keeps one change for
 * each further row, from the value last told to the present one. So it never outgrows the table by much.
 */
export class Backlog {
  /** A change, or those of a clear. */
  #queue: (RowChange | Iterator<RowChange> | undefined)[] = [];
  #first = 0;
  #bytes = 0;
  /** They come after the queue. */
  readonly #merged = new Map<Key, RowChange>();
  /** Kept, since a new iterator would pass over every entry that was deleted before. */
  #nextMerged: Iterator<RowChange> | undefined;

  get isEmpty(): boolean {
    return this.#bytes === 0 && this.#merged.size === 0;
  }

  get #isFull(): boolean {
    return this.#bytes >= MAX_BYTES || this.#merged.size > 0;
  }

  add(change: RowChange): void {
    if (!this.#isFull) {
      this.#queue.push(change);
      this.#bytes += weigh(change);
      return;
    }
    const { previous } = this.#merged.get(change.key) ?? change;
    if (previous === undefined && change.next === undefined) this.#merged.delete(change.key);
    else this.#merged.set(change.key, { ...change, previous });
  }

  addClear(changes: IterableIterator<RowChange>): void {
    if (this.#isFull) {
      for (const change of changes) this.add(change);
      return;
    }
    this.#queue.push(changes);
    this.#bytes += CLEAR_BYTES;
  }

  take(): RowChange | undefined {
    for (let item = this.#queue[this.#first]; item; item = this.#queue[this.#first]) {
      if ('key' in item) {
        this.#shift(weigh(item));
        return item;
      }
      const { done, value } = item.next();
      if (!done) return value;
      this.#shift(CLEAR_BYTES);
    }
    if (this.#merged.size === 0) return undefined;
    this.#nextMerged ??= this.#merged.values();
    const change: RowChange = this.#nextMerged.next().value;
    this.#merged.delete(change.key);
    if (this.#merged.size === 0) this.#nextMerged = undefined;
    return change;
  }

  #shift(bytes: number): void {
    this.#bytes -= bytes;
    this.#queue[this.#first++] = undefined;
    if (this.#first * 2 < this.#queue.length) return;
    this.#queue = this.#queue.slice(this.#first);
    this.#first = 0;
  }
}
