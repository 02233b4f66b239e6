import type * as Y from 'yjs';
import { codeOf, malformed } from '../../base/error.js';
import type { Entry, Key } from '../../codec/entry.js';
import { latestDeadline, type Siblings } from '../../replica/merging-store.js';
import type { MergingRows } from '../merging-rows.js';
import { DocumentEntries, type StoredUpdate } from './entries.js';

/** What is used of yjs. It is passed in, since its two builds cannot be mixed. */
export type Yjs = Pick<typeof Y, 'Doc' | 'applyUpdate' | 'decodeUpdate' | 'encodeStateAsUpdate'>;

/** Fewer entries than this are never compacted. */
const LEAST_TO_COMPACT = 32;
/** This many always are. Between the two, a large document waits until its updates weigh half as much as it does. */
const MOST_UNCOMPACTED = 1000;
/** Roughly what an entry costs beside its value. */
const ENTRY_BYTES = 100;

/** Documents as merging rows: each entry is a Yjs update. */
export class DocumentUpdates extends DocumentEntries {
  readonly rows: MergingRows;
  readonly yjs: Yjs;
  readonly #damaged = new WeakSet<Entry>();
  /** By the first entry of a row that could not be compacted: the number of entries at which to try again. */
  readonly #retryAt = new WeakMap<Entry, number>();

  constructor(rows: MergingRows, yjs: Yjs) {
    super();
    this.rows = rows;
    this.yjs = yjs;
  }

  /** Skips a damaged entry. Returns false if one failed half way, which leaves `doc` unfit for use. */
  apply(doc: Y.Doc, entry: Entry): boolean {
    if (this.#damaged.has(entry)) return true;
    let begun = false;
    try {
      const update = this.updateIn(entry);
      if (!update) throw malformed('an entry holds no update');
      this.yjs.decodeUpdate(update);
      begun = true;
      this.yjs.applyUpdate(doc, update);
      return true;
    } catch {
      this.#damaged.add(entry);
      this.rows.host.log.warn('Skipped a damaged update of a document', { table: this.rows.store.head.name });
      return !begun;
    }
  }

  /** A new Y.Doc that holds the entries. */
  fold(entries: Siblings): Y.Doc {
    // Each failure marks one more entry as damaged, so this ends.
    for (;;) {
      const doc = new this.yjs.Doc();
      if (entries.every((entry) => this.apply(doc, entry))) return doc;
    }
  }

  /** `born` is `Infinity` for a document that has no entry yet. Returns the entry. */
  write(key: Key, update: Uint8Array, born: number, deadline: number, replaces: Siblings = []): Entry | undefined {
    const stamp = this.rows.host.replica.clock.next();
    const value = this.rows.encode(key, [update, Math.min(born, stamp), stamp] satisfies StoredUpdate);
    this.rows.write(key, { value, deadline, replaces, stamp });
    return this.rows.store.entriesOf(key).findLast((entry) => entry.stamp === stamp && entry.value === value);
  }

  /** Voids every entry of a document that began before `deletedAt`, those still on their way included. */
  delete(key: Key, deletedAt: number): void {
    const held = this.rows.current(key);
    this.rows.write(key, { note: this.rows.encode(key, deletedAt), deadline: latestDeadline(held), replaces: held });
  }

  /** Frees the entries that a delete made void. */
  tidy(key: Key): void {
    const held = this.rows.current(key);
    const standing = this.standing(held);
    if (held.filter(({ value }) => value !== undefined).length === standing.length) return;
    if (standing.length > 0) this.#compact(key, held, standing);
    else this.delete(key, this.deletedAt(held));
  }

  compactIfDue(key: Key): void {
    const held = this.rows.current(key);
    if (held.length < LEAST_TO_COMPACT || held.length < (this.#retryAt.get(held[0]) ?? 0)) return;
    const standing = this.standing(held);
    const synced = standing.filter((entry) => this.rows.isSynced(entry));
    const weigh = ({ value = '' }: Entry): number => value.length + ENTRY_BYTES;
    const base = synced.reduce((largest, entry) => (weigh(entry) > weigh(largest) ? entry : largest), held[0]);
    // Copies from nodes that compacted at the same time do not count, or they would all do so again at once.
    const rest = synced.reduce((bytes, entry) => (entry === base || entry.replaces ? bytes : bytes + weigh(entry)), 0);
    const due = synced.length >= MOST_UNCOMPACTED || (synced.length >= LEAST_TO_COMPACT && rest * 2 >= weigh(base));
    if (due) this.#compact(key, held, standing);
  }

  /** Writes the whole document, less what was deleted from it, in the place of its entries. */
  #compact(key: Key, held: Siblings, standing: Entry[]): void {
    // To replace an entry is to replace all earlier ones of its origin, so none of those may be still on its way.
    const waiting = new Set(standing.filter((entry) => !this.rows.isSynced(entry)));
    const replaced = held.filter((entry) => entry.value !== undefined && !waiting.has(entry));
    const born = standing.reduce((least, entry) => Math.min(least, this.bornAt(entry)), Infinity);
    const doc = this.fold(standing);
    // If updates lack what they build on, this node may have swept that too early, and be about to get it again.
    if (doc.store.pendingStructs && held.length < MOST_UNCOMPACTED) {
      this.#retryAt.set(held[0], Math.min(held.length * 2, MOST_UNCOMPACTED));
      return;
    }
    try {
      this.write(key, this.yjs.encodeStateAsUpdate(doc), born, latestDeadline(standing), replaced);
    } catch (error) {
      this.#retryAt.set(held[0], held.length * 2);
      const fields = { table: this.rows.store.head.name, code: codeOf(error) };
      this.rows.host.log.warn('Could not compact a document, so it keeps its updates. Keep it under 16 MiB', fields);
    }
  }
}
