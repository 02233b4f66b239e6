import type { Steps } from '../base/runtime.js';
import type { Entry, Key } from '../codec/entry.js';
import type { RawEntry } from '../codec/raw-entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import { isLogout } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import type { RowWriter } from './descriptor.js';
import { DESCRIPTORS, deadlineOf } from './descriptors.js';
import type { RestoreMode, TableHost } from './host.js';
import { RestoreRules } from './restore-rules.js';

/** Turns the rows of a dump into new writes of this node. */
export class Restorer {
  readonly result = { restored: 0, skipped: 0, expired: 0, deleted: 0 };
  readonly rules: RestoreRules;
  readonly #host: TableHost;
  /** Rows stamped after this were written while the restore ran, by it or by others. */
  readonly #startStamp: () => number;
  readonly #writers = new Map<Store, RowWriter>();

  constructor(host: TableHost, mode: RestoreMode = 'keep', whole = false) {
    this.#host = host;
    this.rules = new RestoreRules(host.replica, mode, whole);
    const { clock } = host.replica;
    this.#startStamp = host.replica.pin(clock.next());
    if (clock.history) clock.history.holdsForeignDeadlines = true;
  }

  row(store: Store, entries: readonly Entry[]): void {
    const { key } = entries[0];
    const deadline = deadlineOf({ head: store.head, entries });
    const verdict = this.rules.judge(store.head, store, entries, deadline);
    if (verdict === 'logout') this.#logOut(store, key, deadline);
    else if (verdict !== 'write') this.result[verdict]++;
    else if (this.#writer(store).write(key, entries, deadline)) this.result.restored++;
    else this.result.skipped++;
  }

  /** Returns false for a row that must go through {@link row}. */
  raw(store: LastWriteStore, raw: RawEntry): boolean {
    const treatment = this.rules.treatmentOf(store.head);
    if (treatment === 'fill' || treatment === 'omit') return false;
    if (!this.#host.replica.writeRaw(store, raw, treatment !== 'keep')) return false;
    this.result.restored++;
    return true;
  }

  /** After the last row: in `'replace'` mode, deletes those that were here before and were not written again. */
  *finish(store: Store): Steps {
    if (this.rules.treatmentOf(store.head) !== 'replace') return;
    yield* store.scan(0, true, ({ key }) => {
      const slot = store.slotOf(key);
      if (slot < 0 || store.stampAt(slot) > this.#startStamp()) return false;
      this.#writer(store).delete(key);
      this.result.deleted++;
      return false;
    });
  }

  #logOut(store: Store, key: Key, until: number): void {
    const held = store.entriesOf(key);
    const isLive = store.slotOf(key) >= 0;
    const isOver = until !== 0 && until <= this.#host.replica.runtime.now();
    if (isLogout(held) ? held[0].deadline >= until : isOver && !isLive) return;
    if (isLive) this.result.deleted++;
    this.#writer(store).delete(key, until);
  }

  #writer(store: Store): RowWriter {
    let writer = this.#writers.get(store);
    if (!writer) {
      writer = DESCRIPTORS[store.head.type].writer(store, this.#host);
      this.#writers.set(store, writer);
    }
    return writer;
  }
}
