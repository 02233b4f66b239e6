import type { Marks, TableHead } from '../codec/entry.js';
import type { Store } from './store.js';

/** What stays of a table that was dropped and holds no entry. Its store lasts only while a handle holds it. */
export class DroppedTable {
  readonly head: TableHead;
  /** The store's own, so a `clear()` through a handle shows here. */
  readonly marks: Marks;
  readonly #store: WeakRef<Store>;
  readonly #hasOwnOptions: boolean;

  constructor(store: Store) {
    this.head = store.head;
    this.marks = store.marks;
    this.#store = new WeakRef(store);
    this.#hasOwnOptions = store.hasOwnOptions;
  }

  /** The store, unless it has been collected. */
  get store(): Store | undefined {
    return this.#store.deref();
  }

  /** Makes a new store stand for the one that was collected. */
  renew(store: Store): Store {
    Object.assign(store.marks, this.marks);
    store.exists = false;
    store.hasOwnOptions = this.#hasOwnOptions;
    return store;
  }

  /** Whether a peer with these marks has no later floor, and neither side has let go of an entry above it. */
  agreesWith({ floor, dropped, forgotten }: Readonly<Marks>): boolean {
    const own = this.marks;
    return Math.max(floor, forgotten, own.forgotten) <= own.floor && dropped <= own.dropped;
  }
}
