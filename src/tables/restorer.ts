import type { Steps } from '../base/runtime.js';
import type { Entry, Key } from '../codec/entry.js';
import type { RawEntry } from '../codec/raw-entry.js';
import { LastWriteStore } from '../replica/last-write-store.js';
import { isLogout, latestDeadline, type MergingStore } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { Counters } from './counters/counters.js';
import { DocumentEntries } from './documents/entries.js';
import type { RestoreMode, TableHost } from './host.js';
import { MergingRows } from './merging-rows.js';
import { RestoreRules } from './restore-rules.js';
import { SessionRows } from './sessions/rows.js';

/** How one type of table takes a dump's row, and gives up one that the dump lacks. */
export interface RowWriter {
  /** Returns false if the table refused it. */
  write(key: Key, entries: readonly Entry[], deadline: number): boolean;
  /** A logout lasts at least until `notBefore`. */
  delete(key: Key, notBefore?: number): void;
  /** For a type whose rows do not simply end with their last entry. */
  deadlineOf?(entries: readonly Entry[]): number;
}

export function rowWriter(store: Store, host: TableHost): RowWriter {
  if (store instanceof LastWriteStore) {
    return {
      write(key, [{ value, replaces: tags }], deadline) {
        host.replica.write(store, key, value, deadline, tags);
        return true;
      },
      delete: (key) => host.replica.write(store, key, undefined, 0),
    };
  }
  const rows = new MergingRows(store as MergingStore, host);
  if (store.head.type === 'counters') {
    const counters = new Counters(rows, {});
    return {
      write(key, entries, deadline) {
        counters.setTotal(key, counters.totalOf(entries), deadline, entries);
        return true;
      },
      delete: (key) => counters.delete(key),
    };
  }
  if (store.head.type === 'sessions') {
    const sessions = new SessionRows(rows, { merge: false });
    return {
      write: (key, entries, deadline) =>
        sessions.save(key, sessions.fold(entries).fields, undefined, deadline) !== undefined,
      deadlineOf: (entries) => sessions.deadlineOf(entries),
      delete: (key, notBefore) => sessions.destroy(key, notBefore),
    };
  }
  // A document's updates merge with those that it has: a Y.Doc cannot be taken back.
  const documents = new DocumentEntries();
  return {
    write(key, entries, deadline) {
      const standing = documents.standing(entries);
      return standing.length > 0 && standing.every(({ value }) => rows.write(key, { value, deadline, replaces: [] }));
    },
    delete: (key) => rows.write(key, { deadline: 0, replaces: rows.current(key) }),
  };
}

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
    if (clock.trail) clock.trail.holdsForeignDeadlines = true;
  }

  row(store: Store, entries: readonly Entry[]): void {
    const { key } = entries[0];
    const deadline =
      entries.length === 1
        ? entries[0].deadline
        : (this.#writer(store).deadlineOf?.(entries) ??
          latestDeadline(entries.filter(({ value }) => value !== undefined)));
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
      writer = rowWriter(store, this.#host);
      this.#writers.set(store, writer);
    }
    return writer;
  }
}
