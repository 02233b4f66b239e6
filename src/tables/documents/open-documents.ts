import type * as Y from 'yjs';
import type { Entry, Key } from '../../codec/entry.js';
import type { Siblings } from '../../replica/merging-store.js';
import { deadlineIn } from '../deadline.js';
import type { DocumentUpdates } from './updates.js';

/** The origin of the transactions that bring in other nodes' edits. */
const REMOTE = 'tablemesh';

interface Opened {
  readonly doc: Y.Doc;
  readonly applied: WeakSet<Entry>;
  /** The calls of `open` that no `close` has matched. */
  openers: number;
  /** The earliest beginning among its entries. `Infinity` while it has none. */
  born: number;
  /** It holds what the table no longer does, and a Y.Doc cannot be taken back. */
  lost: boolean;
  /** While other nodes' edits are applied: {@link waitingBytes} before them. */
  waited: number;
}

/** Of the updates that a document holds back until it has what they build on. */
function waitingBytes({ store }: Y.Doc): number {
  return (store.pendingStructs?.update.length ?? 0) + (store.pendingDs?.length ?? 0);
}

/** Keeps the Y.Docs that are open in this process and one table's rows in step. */
export class OpenDocuments {
  readonly updates: DocumentUpdates;
  readonly ttlMs: number | undefined;
  readonly #life: { readonly closing: boolean };
  readonly #opened = new Map<Key, Opened>();
  readonly #changed = new Set<Key>();

  constructor(updates: DocumentUpdates, ttlMs: number | undefined, life: { readonly closing: boolean }) {
    this.#life = life;
    this.updates = updates;
    this.ttlMs = ttlMs;
    updates.rows.store.observe((cause, key, previous, next) => {
      const opened = this.#opened.get(key);
      if (opened && cause !== 'set' && previous?.some((entry) => entry.value !== undefined && !next?.includes(entry)))
        opened.lost = true;
      if (opened || next?.some(({ value }) => value === undefined)) this.#schedule(key);
    });
    // Edits that a delete made void may have come while nobody here was looking.
    for (const key of updates.rows.keys()) if (updates.deletedAt(updates.rows.current(key)) > 0) this.#schedule(key);
  }

  open(key: Key): Y.Doc {
    const held = this.updates.rows.current(key);
    const current = this.#current(key, held);
    if (current) {
      current.openers++;
      return current.doc;
    }
    const standing = this.updates.standing(held);
    const doc = this.updates.fold(standing);
    const opened: Opened = { doc, applied: new WeakSet(), openers: 1, born: Infinity, lost: false, waited: 0 };
    for (const entry of standing) this.#record(opened, entry);
    this.#opened.set(key, opened);
    const store = (update: Uint8Array, origin: unknown): void => {
      // Another node's edit may release one that the user applied here, which is stored nowhere yet.
      if (origin !== REMOTE || waitingBytes(doc) < opened.waited) this.#edited(key, opened, update);
    };
    doc.on('update', store);
    // A Y.Doc takes edits after `destroy`, whoever calls it, and that removes every listener.
    const destroy = doc.destroy.bind(doc);
    doc.destroy = () => {
      if (this.#opened.get(key) === opened) this.#opened.delete(key);
      destroy();
      doc.on('update', store);
    };
    return doc;
  }

  /** The last opener destroys it. Returns whether it was open. */
  close(key: Key): boolean {
    const opened = this.#opened.get(key);
    if (opened && --opened.openers === 0) this.#guard(() => opened.doc.destroy());
    return opened !== undefined;
  }

  /** Destroys it for every opener, and stores no later edit. */
  discard(key: Key): void {
    const opened = this.#opened.get(key);
    if (!opened) return;
    opened.lost = true;
    this.#guard(() => opened.doc.destroy());
  }

  discardAll(): void {
    for (const key of [...this.#opened.keys()]) this.discard(key);
  }

  /** The open document, which is discarded first if it was deleted or has expired. */
  #current(key: Key, held: Siblings): Opened | undefined {
    const opened = this.#opened.get(key);
    if (opened && (opened.lost || opened.born <= this.updates.deletedAt(held))) this.discard(key);
    return this.#opened.get(key); // a listener for 'destroy' may have opened it again
  }

  /** A Y.Doc that was closed no longer follows its row, but its edits merge for as long as that is the same document. */
  #takesEdits(key: Key, opened: Opened): boolean {
    const { updates } = this;
    if (this.#opened.get(key) === opened) return this.#current(key, updates.rows.current(key)) === opened;
    if (opened.lost || this.#life.closing) return false;
    if (opened.born === Infinity) return true;
    return updates.standing(updates.rows.current(key)).some((entry) => updates.bornAt(entry) <= opened.born);
  }

  #edited(key: Key, opened: Opened, update: Uint8Array): void {
    const { updates } = this;
    try {
      if (!this.#takesEdits(key, opened)) {
        opened.lost = true;
        this.#notStored();
        return;
      }
      const entry = updates.write(key, update, opened.born, deadlineIn(updates.rows.host.replica.runtime, this.ttlMs));
      if (entry) this.#record(opened, entry);
    } catch (error) {
      // Each later edit would build on one that no other node has.
      opened.lost = true;
      if (this.#opened.get(key) === opened) this.discard(key);
      throw error;
    }
    updates.compactIfDue(key);
  }

  /** By a microtask and not by the notifier, which any write drains: so never inside a transaction of the user's. */
  #schedule(key: Key): void {
    if (this.#changed.size === 0) {
      queueMicrotask(() => {
        const keys = [...this.#changed];
        this.#changed.clear();
        for (const changed of keys) this.#guard(() => this.#follow(changed));
      });
    }
    this.#changed.add(key);
  }

  #follow(key: Key): void {
    const { updates } = this;
    if (this.#life.closing) return;
    updates.tidy(key);
    const held = updates.rows.current(key);
    const opened = this.#current(key, held);
    if (!opened) return;
    const news = updates.standing(held).filter((entry) => !opened.applied.has(entry));
    if (news.length === 0) return;
    for (const entry of news) this.#record(opened, entry);
    const { doc } = opened;
    opened.waited = waitingBytes(doc);
    // The user's observers run when this transaction ends, so what they throw is not taken for damage.
    const applyNews = (): void => {
      opened.lost ||= !news.every((entry) => updates.apply(doc, entry));
    };
    try {
      doc.transact(applyNews, REMOTE);
    } finally {
      if (opened.lost) this.#current(key, held);
    }
  }

  #record(opened: Opened, entry: Entry): void {
    opened.applied.add(entry);
    opened.born = Math.min(opened.born, this.updates.bornAt(entry));
  }

  #guard(run: () => void): void {
    const { host, store } = this.updates.rows;
    host.log.guard('A listener of a document', run, { table: store.head.name });
  }

  #notStored(): void {
    const { host, store } = this.updates.rows;
    host.log.warn(
      'An edit was not stored, since its document was deleted or has expired, or its node closed. Open it again',
      {
        table: store.head.name,
      },
    );
  }
}
