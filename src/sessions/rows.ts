import type { Key } from '../codec/entry.js';
import { latestDeadline, type Siblings } from '../replica/merging-store.js';
import type { MergingRows } from '../table/merging-rows.js';

/** A session's top-level fields, each as JSON. */
export type SessionFields = ReadonlyMap<string, string>;

/** A field, the write that last changed it, and its JSON, or `null` once it is removed. */
type Versioned = [name: string, stamp: number, origin: number, json: string | null];

/** A session remembers this many removed fields, so that a concurrent save does not bring them back. */
const MAX_REMOVED = 64;
const MAX_FOLDS = 128;

function isVersioned(field: unknown): field is Versioned {
  return Array.isArray(field) && typeof field[0] === 'string' && (field[3] === null || typeof field[3] === 'string');
}

function present(versions: ReadonlyMap<string, Versioned>): SessionFields {
  const fields = new Map<string, string>();
  for (const [name, , , json] of versions.values()) if (json !== null) fields.set(name, json);
  return fields;
}

/** Sessions as merging rows. Every entry holds the whole session, and each field is folded on its own: the last change wins. */
export class SessionRows {
  readonly rows: MergingRows;
  /** A request reads a row, compares with it and saves over it, so the folds of the last few are kept. */
  readonly #folds = new Map<Siblings, ReadonlyMap<string, Versioned>>();

  constructor(rows: MergingRows) {
    this.rows = rows;
  }

  read(id: Key): SessionFields | undefined {
    const entries = this.rows.read(id);
    return entries && this.fieldsOf(entries);
  }

  fieldsOf(entries: Siblings): SessionFields {
    return present(this.#fold(entries));
  }

  /** Whether it was logged out, so that no save can bring it back. */
  isDestroyed(id: Key): boolean {
    return this.rows.store.entriesOf(id).some(({ final }) => final);
  }

  /**
   * Writes the fields that differ from `loaded`, which the request began with, and keeps the others as they are now.
   * With no `loaded`, `fields` is the whole session. Returns false if the session was destroyed. If the row has
   * expired since it was loaded from `expired`, its unchanged fields keep their versions, and so still lose to changes.
   */
  save(
    id: Key,
    fields: SessionFields,
    loaded: SessionFields | undefined,
    deadline: number,
    expired: Siblings = [],
  ): boolean {
    const held = this.rows.current(id);
    const { clock, origin } = this.rows.host.replica;
    const stamp = clock.next();
    const versions = new Map(this.#fold(held.length > 0 ? held : expired));
    const before = (versions.size > 0 && loaded) || present(versions);
    for (const [name, json] of fields) if (before.get(name) !== json) versions.set(name, [name, stamp, origin, json]);
    for (const name of before.keys()) if (!fields.has(name)) versions.set(name, [name, stamp, origin, null]);
    return this.#write(id, versions, deadline, held);
  }

  /** Moves the deadline later, and does nothing else. Returns false if there is no such session. */
  touch(id: Key, deadline: number): boolean {
    const held = this.rows.read(id);
    if (!held) return false;
    const current = latestDeadline(held);
    return current === 0 || deadline <= current || this.#write(id, new Map(this.#fold(held)), deadline, held);
  }

  /** For good: until `notBefore`, or the session's own deadline if that is later, no write to this id is taken. */
  destroy(id: Key, notBefore = 0): void {
    const held = this.rows.current(id);
    const deadline = Math.max(notBefore, ...held.map((entry) => entry.deadline));
    this.rows.write(id, { final: true, deadline, replaces: [] });
  }

  #fold(entries: Siblings): ReadonlyMap<string, Versioned> {
    const known = this.#folds.get(entries);
    if (known) return known;
    const versions = new Map<string, Versioned>();
    for (const { value } of entries) {
      const fields = value === undefined ? [] : this.rows.decode(value);
      for (const field of Array.isArray(fields) ? fields.filter(isVersioned) : []) {
        const other = versions.get(field[0]);
        if (!other || (field[1] - other[1] || field[2] - other[2]) > 0) versions.set(field[0], field);
      }
    }
    if (this.#folds.size === MAX_FOLDS) this.#folds.clear();
    this.#folds.set(entries, versions);
    return versions;
  }

  #write(id: Key, versions: Map<string, Versioned>, deadline: number, replaces: Siblings): boolean {
    const removed = [...versions.values()].filter((field) => field[3] === null).sort((one, other) => other[1] - one[1]);
    for (const [name] of removed.slice(MAX_REMOVED)) versions.delete(name);
    return this.rows.write(id, { value: this.rows.encode(id, [...versions.values()]), deadline, replaces });
  }
}
