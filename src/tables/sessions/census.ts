import type { Key } from '../../codec/entry.js';
import { KeyQueue } from '../../storage/key-queue.js';
import { TERMS } from './fold.js';
import type { SessionRows } from './rows.js';

/** Which of a table's sessions may be evicted. A session is looked into only when that is asked, not on each write. */
export class Census {
  /** Those with nothing but a cookie: that never came back, and that did. */
  readonly unused = new KeyQueue();
  readonly empty = new KeyQueue();
  /** All that have no identity. */
  readonly anonymous = new KeyQueue();
  readonly #unsorted = new KeyQueue();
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
