import type { Entry } from '../../codec/entry.js';
import { MergingStore } from '../../replica/merging-store.js';
import { type Descriptor, unfitRow } from '../descriptor.js';
import { MergingRows } from '../merging-rows.js';
import { DocumentEntries, type StoredUpdate } from './entries.js';

const ENTRY_BYTES = 300;

class DocumentStore extends MergingStore {
  protected override readonly keepsObjects = true;
}

function updatesOf(entries: readonly Entry[]): Uint8Array[] {
  const document = new DocumentEntries();
  return document.standing(entries).flatMap((entry) => document.updateIn(entry) ?? []);
}

export const DOCUMENTS: Descriptor = {
  merges: true,
  evicts: false,
  createStore: (head, host) => new DocumentStore(head, host),
  restampValue: ([update, born, written]: StoredUpdate, to) => [update, to.stamp(born), to.stamp(written)],
  restampNote: (deletedAt: number, to) => to.stamp(deletedAt),
  read: updatesOf,
  canonical: (updates: Uint8Array[]) => updates.toSorted(Buffer.compare),
  heapBytes: (entries) => entries.reduce((bytes, { value = '' }) => bytes + ENTRY_BYTES + value.length, 0),
  isVoid: (entries) => updatesOf(entries).length === 0,

  toStored(updates) {
    if (!Array.isArray(updates) || updates.length === 0 || !updates.every((update) => update instanceof Uint8Array))
      throw unfitRow('A document is a list of Yjs updates, as export writes it.');
    return updates.map((update): StoredUpdate => [update, 0, 0]);
  },

  /** The updates merge with those that the document has: a Y.Doc cannot be taken back. */
  writer(store, host) {
    const rows = new MergingRows(store as MergingStore, host);
    const documents = new DocumentEntries();
    return {
      write(key, entries, deadline) {
        const standing = documents.standing(entries);
        return standing.length > 0 && standing.every(({ value }) => rows.write(key, { value, deadline, replaces: [] }));
      },
      delete: (key) => rows.write(key, { deadline: 0, replaces: rows.current(key) }),
    };
  },
};
