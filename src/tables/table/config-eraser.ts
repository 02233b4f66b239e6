import { RESERVED, RESERVED_LIVE } from '../../base/limits.js';
import type { Entry, Key } from '../../codec/entry.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import type { Store } from '../../replica/store.js';
import type { Notifier } from '../notifier.js';
import { KeyOrder } from '../order.js';

/** The config's table, and that of its copy of a coordinator's. */
export const CONFIG_TABLES = { own: `${RESERVED}config`, mirrored: `${RESERVED_LIVE}config` };

export function holdsConfig(store: Store): store is LastWriteStore {
  return !store.type.merges && Object.values(CONFIG_TABLES).includes(store.head.name);
}

/**
 * Removes the rows of the config that a change to a key above them has hidden, since they may be secrets. Every node
 * does so for itself, with or without a `Config`. A delete that travelled could overtake the change, or beat a later
 * write to the same key.
 */
export class ConfigEraser {
  readonly #store: LastWriteStore;
  readonly #order: KeyOrder;
  readonly #written = new Set<Key>();

  /** `erased` is called, in the middle of a change, whenever a row is replaced or leaves. */
  constructor(store: LastWriteStore, notifier: Notifier, erased: () => void) {
    this.#store = store;
    store.keepSecret();
    this.#order = new KeyOrder(store);
    store.observe((_cause, key, previous, next) => {
      if (previous !== undefined) erased();
      if (next === undefined) return;
      if (this.#written.size === 0) notifier.add(() => this.#erase());
      this.#written.add(key);
    });
  }

  #erase(): void {
    for (const key of this.#written) {
      this.#written.delete(key);
      if (typeof key !== 'string') continue;
      for (let dot = key.indexOf('.'); dot >= 0; dot = key.indexOf('.', dot + 1))
        this.#eraseIfHidden(key, key.slice(0, dot));
      // '/' is the character after '.'.
      for (const below of this.#order.between(`${key}.`, `${key}/`, false)) this.#eraseIfHidden(below, key);
    }
  }

  /** A row that was written after the one that hides it stays: a restore may be about to replace that one too. */
  #eraseIfHidden(key: Key, above: string): void {
    const over = this.#read(above);
    const row = over && this.#read(key);
    if (!over || !row || !(row.version < over.version && row.rankStamp < over.rankStamp)) return;
    this.#store.raiseMarks(row.stamp, 0);
    this.#store.drop(key, row.stamp, row.origin);
  }

  #read(key: Key): (Entry & { version: number }) | undefined {
    const store = this.#store;
    const slot = store.slotOf(key);
    if (slot < 0) return undefined;
    return { ...store.entriesOf(key)[0], version: (store.valueAt(slot) as { version: number } | null)?.version ?? NaN };
  }
}
