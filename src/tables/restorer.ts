import type { Steps } from '../base/runtime.js';
import type { Entry, Key, TableHead } from '../codec/entry.js';
import { isEphemeral } from '../codec/lifetime.js';
import type { RawEntry } from '../codec/raw-entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ByTable } from '../replica/by-table.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import { isLogout } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { Slots } from '../storage/slots.js';
import { deadlineIn } from './deadline.js';
import type { RowReader, RowWriter } from './descriptor.js';
import { DESCRIPTORS, deadlineOf, isSameValue } from './descriptors.js';
import type { RestoreOptions, RestoreResult, TableChanges, TableHost } from './host.js';
import { RestoreRules, type Treatment } from './restore-rules.js';

/** Which rows a restore takes, by their keys as they are held. */
export interface ChosenRows {
  readonly keys?: readonly Key[];
  readonly prefixes?: readonly string[];
}

export interface RestoreTerms extends ChosenRows, Pick<RestoreOptions, 'mode' | 'reviveMs' | 'dryRun'> {
  /** The rows are those of a dump, and the user named no table. */
  readonly whole?: boolean;
  /** A key may come twice, as it cannot in a dump. */
  readonly mayRepeat?: boolean;
}

/** `undefined` if every row is chosen. */
export function chooserOf({ keys, prefixes }: ChosenRows): ((key: Key) => boolean) | undefined {
  if (keys) return Set.prototype.has.bind(new Set(keys));
  return prefixes && ((key) => prefixes.some((prefix) => String(key).startsWith(prefix)));
}

/** Turns the rows of a dump or an import into new writes of this node, or in a dry run only counts what it would do. */
export class Restorer {
  /** The file's rows by what became of them, and the rows that were deleted. */
  readonly totals = { restored: 0, skipped: 0, expired: 0, deleted: 0 };
  /** Of the restored rows, those that took the place of one written since the restore began. */
  repeated = 0;
  readonly host: TableHost;
  readonly terms: RestoreTerms;
  readonly rules: RestoreRules;
  readonly isChosen: ((key: Key) => boolean) | undefined;
  readonly reader: RowReader;
  /** Rows stamped after this were written while the restore ran, by it or by others. */
  readonly startStamp: () => number;
  readonly #tables = new ByTable<TableRestorer>();
  readonly #inOrder: TableRestorer[] = [];

  constructor(host: TableHost, terms: RestoreTerms) {
    const { clock, runtime } = host.replica;
    const decoder = new ValueDecoder();
    this.host = host;
    this.terms = terms;
    this.rules = new RestoreRules(
      host.replica,
      terms.mode ?? (terms.keys ? 'overwrite' : 'keep'),
      terms.whole ?? false,
    );
    this.isChosen = chooserOf(terms);
    this.reader = {
      get now() {
        return runtime.now();
      },
      decode: (packed) => decoder.mutable(packed),
    };
    this.startStamp = host.replica.pin(clock.next());
    if (clock.history && !terms.dryRun) clock.history.holdsForeignDeadlines = true;
  }

  get result(): RestoreResult {
    return { ...this.totals, leftOut: [...this.rules.leftOut], tables: this.#inOrder.map(({ changes }) => changes) };
  }

  /** The first call makes a table that is missing. */
  into(head: TableHead): TableRestorer {
    let table = this.#tables.get(head);
    if (!table) {
      table = new TableRestorer(this, head);
      this.#tables.set(head, table);
      this.#inOrder.push(table);
    }
    return table;
  }

  /** After the last row. */
  *finish(): Steps {
    for (const table of this.#inOrder) yield* table.finish();
  }
}

/** One table's part of a restore. */
export class TableRestorer {
  readonly changes: TableChanges;
  /** Absent in a dry run, if the table is. */
  readonly store: Store | undefined;
  readonly #restorer: Restorer;
  readonly #head: TableHead;
  readonly #treatment: Treatment;
  /** Absent in a dry run. */
  readonly #writer: RowWriter | undefined;
  readonly #takesRaw: boolean;
  /** In a dry run: the keys that it would have written, outside the heap, and how many of them the table has. */
  readonly #rehearsed: Slots | undefined;
  #spared = 0;

  constructor(restorer: Restorer, head: TableHead) {
    const { host, rules, terms, isChosen } = restorer;
    const { replica } = host;
    const { name, type } = head;
    const treatment = rules.treatmentOf(head);
    this.changes = { name, type, added: 0, changed: 0, removed: 0, same: 0, skipped: 0, expired: 0 };
    this.#restorer = restorer;
    this.#head = head;
    this.#treatment = treatment;
    this.#takesRaw = !terms.dryRun && !isChosen && treatment !== 'fill' && treatment !== 'omit';
    if (terms.dryRun) {
      this.store = replica.find(type, name);
      if (terms.mayRepeat) this.#rehearsed = new Slots(replica.slabs);
    } else {
      this.store = replica.store(head);
      this.store.exists ||= treatment !== 'omit';
      this.#writer = DESCRIPTORS[type].writer(this.store, host);
    }
  }

  row(given: readonly Entry[]): void {
    const { changes, store } = this;
    const { rules, totals, isChosen } = this.#restorer;
    const [{ key }] = given;
    if (isChosen && !isChosen(key)) return;
    const entries = this.#revived(given);
    const deadline = deadlineOf({ head: this.#head, entries });
    const isRepeat = this.#isRepeat(key);
    const verdict = rules.judge(this.#head, store, entries, deadline, isRepeat);
    if (verdict === 'logout') {
      this.#logOut(key, deadline);
    } else if (verdict === 'expired') {
      totals.expired++;
      changes.expired++;
    } else {
      const change = isRepeat || this.#treatment === 'omit' ? 'changed' : this.#compare(entries);
      const isWritten = verdict === 'write' && (this.#writer?.write(key, entries, deadline) ?? true);
      totals[isWritten ? 'restored' : 'skipped']++;
      changes[isWritten || change === 'same' ? change : 'skipped']++;
      if (!isWritten) return;
      if (isRepeat) this.#restorer.repeated++;
      else this.#rehearsed?.add(key, undefined);
      if (!isRepeat && change !== 'added') this.#spared++;
    }
  }

  /** For a row that is new, or the same to the byte. Returns false for one that must go through {@link row}. */
  raw(raw: RawEntry): boolean {
    if (!this.#takesRaw) return false;
    const store = this.store as LastWriteStore;
    const isSame = this.#treatment !== 'keep' && store.holdsRaw(raw);
    if (!this.#restorer.host.replica.writeRaw(store, raw, isSame)) return false;
    this.#restorer.totals.restored++;
    if (isSame) this.changes.same++;
    else this.changes.added++;
    return true;
  }

  /** In `'replace'` mode, deletes the chosen rows that were here before and were not written again. */
  *finish(): Steps {
    const { store } = this;
    const { isChosen, startStamp } = this.#restorer;
    const writer = this.#writer;
    this.#rehearsed?.retain([]).end();
    if (!store || this.#treatment !== 'replace') return;
    let last: Key | undefined;
    let lacking = writer ? 0 : -this.#spared;
    yield* store.scan(0, true, ({ key }) => {
      const slot = key === last || (isChosen && !isChosen(key)) ? -1 : store.slotOf(key);
      last = key;
      if (slot < 0 || (writer && store.stampAt(slot) > startStamp())) return false;
      // No dump has it.
      if (isEphemeral(store.deadlineAt(slot))) return false;
      writer?.delete(key);
      lacking++;
      return false;
    });
    this.#removed(Math.max(0, lacking));
  }

  /** A whole dump never revives a login, a cached row or the count of a limit. */
  #revived(entries: readonly Entry[]): readonly Entry[] {
    const { terms, host } = this.#restorer;
    const { runtime } = host.replica;
    if (terms.reviveMs === undefined || this.#treatment === 'fill' || isLogout(entries)) return entries;
    const ended = deadlineOf({ head: this.#head, entries });
    if (ended === 0 || ended > runtime.now()) return entries;
    const deadline = deadlineIn(runtime, terms.reviveMs);
    return entries.map((entry) => ({ ...entry, deadline }));
  }

  #isRepeat(key: Key): boolean {
    const { store } = this;
    if (!this.#restorer.terms.mayRepeat) return false;
    if (this.#rehearsed) return this.#rehearsed.find(key) >= 0;
    const slot = (store as Store).slotOf(key);
    return slot >= 0 && (store as Store).stampAt(slot) > this.#restorer.startStamp();
  }

  #compare(entries: readonly Entry[]): 'added' | 'changed' | 'same' {
    const { store } = this;
    const [{ key }] = entries;
    if (!store || store.slotOf(key) < 0) return 'added';
    return isSameValue(this.#head, store.entriesOf(key), entries, this.#restorer.reader) ? 'same' : 'changed';
  }

  #logOut(key: Key, until: number): void {
    const { store } = this;
    if (!store) return;
    const held = store.entriesOf(key);
    const isLive = store.slotOf(key) >= 0;
    const isOver = until !== 0 && until <= this.#restorer.reader.now;
    if (isLogout(held) ? held[0].deadline >= until : isOver && !isLive) return;
    this.#writer?.delete(key, until);
    if (!isLive) return;
    this.#removed(1);
    this.#spared++;
  }

  #removed(rows: number): void {
    this.changes.removed += rows;
    this.#restorer.totals.deleted += rows;
  }
}
