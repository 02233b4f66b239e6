import { types } from 'node:util';
import type { Entry } from '../../codec/entry.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { Siblings } from '../../replica/merging-store.js';

/**
 * The value of a document's entry. `born` is when the document that was edited began: a delete after that voids the
 * entry, though it never saw it. A restore copies the value under another stamp than `written`, which makes it a new
 * beginning.
 */
export type StoredUpdate = [update: Uint8Array, born: number, written: number];

/** Reads the entries of a document's row, which takes no yjs. */
export class DocumentEntries {
  readonly #decoder = new ValueDecoder();
  readonly #born = new WeakMap<Entry, number>();

  /** The stamp of the last delete among the entries, or 0. */
  deletedAt(entries: Siblings): number {
    let latest = 0;
    for (const { value, note, stamp } of entries) {
      if (value !== undefined) continue;
      const noted = note && this.#decoder.mutable(note);
      latest = Math.max(latest, typeof noted === 'number' && noted <= stamp ? noted : stamp);
    }
    return latest;
  }

  /** The entries that make up the document: no tombstone, and none that a delete made void. */
  standing(entries: Siblings): Entry[] {
    const deletedAt = this.deletedAt(entries);
    return entries.filter((entry) => entry.value !== undefined && (deletedAt === 0 || this.bornAt(entry) > deletedAt));
  }

  bornAt(entry: Entry): number {
    let born = this.#born.get(entry);
    if (born === undefined) {
      const stored = this.#stored(entry);
      born = stored?.[2] === entry.stamp ? Math.min(stored[1], entry.stamp) : entry.stamp;
      this.#born.set(entry, born);
    }
    return born;
  }

  /** The Yjs update, unless the entry is a tombstone or of a wrong shape. */
  updateIn(entry: Entry): Uint8Array | undefined {
    return this.#stored(entry)?.[0];
  }

  #stored({ value }: Entry): StoredUpdate | undefined {
    const stored = value && this.#decoder.mutable(value);
    const fits = Array.isArray(stored) && types.isUint8Array(stored[0]) && Number.isFinite(stored[1]);
    return fits ? (stored as StoredUpdate) : undefined;
  }
}
