import type { Key } from '../../codec/entry.js';
import { TERMS } from './fold.js';
import type { SessionRows } from './rows.js';

const CHANGES_PER_ITERATOR = 1024;

/** Ids, the one that was written longest ago first. */
export class Queue {
  readonly #ids = new Set<Key>();
  /** A new iterator passes over every id that was taken, but an old one keeps each outgrown copy of the set alive. */
  #front: Iterator<Key> | undefined;
  #changes = 0;

  get size(): number {
    return this.#ids.size;
  }

  add(id: Key): void {
    this.#ids.add(id);
    this.#changed();
  }

  delete(id: Key): void {
    if (this.#ids.delete(id)) this.#changed();
  }

  take(): Key | undefined {
    if (this.#ids.size === 0) return undefined;
    this.#front ??= this.#ids.values();
    const id = this.#front.next().value as Key;
    this.#ids.delete(id);
    return id;
  }

  #changed(): void {
    if (++this.#changes % CHANGES_PER_ITERATOR === 0) this.#front = undefined;
  }
}

/** Which of a table's sessions may be evicted. A session is looked into only when that is asked, not on each write. */
export class Census {
  /** Those with nothing but a cookie: that never came back, and that did. */
  readonly unused = new Queue();
  readonly empty = new Queue();
  /** All that have no identity. */
  readonly anonymous = new Queue();
  readonly #unsorted = new Queue();
  readonly #sessions: SessionRows;

  constructor(sessions: SessionRows) {
    this.#sessions = sessions;
    const { store } = sessions.rows;
    const queues = [this.unused, this.empty, this.anonymous, this.#unsorted];
    const oldestFirst = [...store.rows].sort((one, other) => store.stampAt(one[1]) - store.stampAt(other[1]));
    for (const [id] of oldestFirst) this.#unsorted.add(id);
    store.observe((_cause, id, _previous, next) => {
      for (const queue of queues) queue.delete(id);
      if (next) this.#unsorted.add(id);
    });
  }

  /** Looks into up to `most` of the sessions that were written since the last call. Returns whether more wait. */
  sort(most: number): boolean {
    for (let left = most; left > 0 && this.#unsorted.size > 0; left--) {
      const id = this.#unsorted.take() as Key;
      const entries = this.#sessions.rows.store.entriesOf(id);
      const { fields } = this.#sessions.fold(entries);
      if (!this.#sessions.identity.isAnonymous(fields)) continue;
      this.anonymous.add(id);
      if ([...fields.keys()].every((name) => TERMS.has(name)))
        (entries.length === 1 && !entries[0].replaces ? this.unused : this.empty).add(id);
    }
    return this.#unsorted.size > 0;
  }
}
