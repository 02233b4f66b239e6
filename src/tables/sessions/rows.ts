import type { Key } from '../../codec/entry.js';
import type { Siblings } from '../../replica/merging-store.js';
import type { MergingRows } from '../merging-rows.js';
import {
  byWrite,
  FIRST_ERA,
  type Folded,
  fold,
  hasSameTerms,
  LEFT,
  lastChange,
  MIRRORED,
  type Versioned,
  WHOLE,
} from './fold.js';
import { Identity, type SessionFields } from './identity.js';
import { type Draft, decideSave, isOvertaken, type Terms, withTermsOf } from './save.js';
import { heldUntil, type SessionStore } from './store.js';

interface RowOptions {
  readonly identity?: readonly string[];
  /** Whether a save writes only the fields that it changed. */
  readonly merge?: boolean;
  /** The store has a fallback, and keeps it in step. A write by any other store ends the session's tie to it. */
  readonly mirrors?: boolean;
}

/** A session remembers this many removed fields, so that a concurrent save does not bring them back. */
const MAX_REMOVED = 64;
const MAX_FOLDS = 128;
const MARKS: ReadonlySet<string> = new Set([WHOLE, LEFT, MIRRORED]);

/** An id is often a slice of a request's header, and would keep all of that alive. */
function keyFor(id: Key, held: Siblings): Key {
  return held[0]?.key ?? JSON.parse(JSON.stringify(id));
}

/** Whether the fallback store has had every change of the session. */
export function isMirrored({ versions }: Folded): boolean {
  const mark = versions.get(MIRRORED);
  return mark !== undefined && byWrite(mark, lastChange(versions.values())) >= 0;
}

/** Sessions as merging rows: what each write does, given what its request began with. */
export class SessionRows {
  readonly rows: MergingRows;
  readonly identity: Identity;
  readonly #merge: boolean;
  readonly #mirrors: boolean;
  /** A request reads a row, compares with it and saves over it, so the folds of the last few are kept. */
  readonly #folds = new Map<Siblings, Folded>();

  constructor(rows: MergingRows, { identity, merge = true, mirrors = false }: RowOptions = {}) {
    this.rows = rows;
    this.identity = new Identity(identity);
    this.#merge = merge;
    this.#mirrors = mirrors;
  }

  /** The entries of a session that has not ended. Those of an earlier user may outlast it. */
  entries(id: Key): Siblings | undefined {
    const entries = this.rows.read(id);
    return entries && (entries.length === 1 || (this.deadlineOf(entries) || Infinity) > this.rows.now)
      ? entries
      : undefined;
  }

  get size(): number {
    const store = this.rows.store as SessionStore;
    return store.size - [...store.contested].filter((id) => store.slotOf(id) >= 0 && !this.entries(id)).length;
  }

  read(id: Key): Folded | undefined {
    const entries = this.entries(id);
    return entries && this.fold(entries);
  }

  deadlineOf(entries: Siblings): number {
    return entries.length === 1 ? entries[0].deadline : this.fold(entries).deadline;
  }

  fold(entries: Siblings): Folded {
    let folded = this.#folds.get(entries);
    if (!folded) {
      if (this.#folds.size === MAX_FOLDS) this.#folds.clear();
      folded = fold(entries, (packed) => this.rows.decode(packed));
      this.#folds.set(entries, folded);
    }
    return folded;
  }

  /** Whether it was logged out, so that no save can bring it back. */
  isDestroyed(id: Key): boolean {
    return this.rows.store.entriesOf(id).some(({ final }) => final);
  }

  /** Writes what {@link decideSave} says. Returns what the request's next save begins with, or nothing if it wrote nothing. */
  save(
    id: Key,
    given: SessionFields,
    loaded: Folded | undefined,
    deadline: number,
    terms: Terms = {},
  ): Folded | undefined {
    const entries = this.rows.current(id);
    const { clock, origin } = this.rows.host.replica;
    const stamp = clock.next();
    const live = this.read(id);
    const decision = decideSave(
      { given, loaded, deadline, terms, stamp, origin },
      { entries, folded: live ?? this.fold(entries), isLive: live !== undefined },
      { identity: this.identity, merge: this.#merge },
    );
    if (!decision || !this.#write(id, decision.draft, entries, stamp)) return undefined;
    if (decision.cutUntil) this.#note(id, stamp, decision.draft.deadline, decision.cutUntil);
    return decision.next;
  }

  /** Moves the deadline later, unless the terms that `loaded` had no longer hold. Returns whether it is a session. */
  touch(id: Key, deadline: number, loaded?: Folded): boolean {
    const entries = this.entries(id);
    if (!entries) return false;
    const held = this.fold(entries);
    if (held.deadline === 0 || deadline <= held.deadline) return true;
    if (
      loaded &&
      (loaded.cut < held.cut || isOvertaken(loaded, held, this.identity) || !hasSameTerms(loaded.fields, held.fields))
    )
      return true;
    return this.#write(id, { ...held, deadline }, entries);
  }

  /** Like a save that only cuts the lifetime, to the terms in `source`. */
  cut(id: Key, source: SessionFields, loaded: Folded, deadline: number, cutUntil: number): Folded | undefined {
    if (!this.entries(id)) return undefined;
    const saved = this.save(id, withTermsOf(loaded.fields, source), loaded, deadline, { cutUntil });
    return saved && { ...saved, fields: withTermsOf(loaded.fields, source) };
  }

  /** Writes the session again as it is, which shows every node that it is in use. */
  confirm(id: Key, entries: Siblings): void {
    this.#write(id, this.fold(entries), entries);
  }

  /** Takes in a session from the fallback store. Its fields lose to every change, but for the `expired` entries. */
  adopt(id: Key, fields: SessionFields, deadline: number, expired: Siblings): void {
    const { origin } = this.rows.host.replica;
    const marks = (this.#merge ? [MIRRORED] : [MIRRORED, WHOLE]).map((name) => [name, null] as const);
    const versions = new Map(
      [...fields, ...marks].map(([name, json]): [string, Versioned] => [name, [name, 1, origin, json]]),
    );
    this.#write(id, { versions, era: FIRST_ERA, cut: 0, deadline }, expired);
  }

  /** Records that the fallback store has the session as it is now. Returns whether that is news. */
  markMirrored(id: Key): boolean {
    const entries = this.entries(id);
    if (!entries) return false;
    const held = this.fold(entries);
    if (isMirrored(held)) return false;
    const [, stamp, origin] = lastChange(held.versions.values());
    const versions = new Map(held.versions).set(MIRRORED, [MIRRORED, stamp, origin, null]);
    return this.#write(id, { ...held, versions }, entries);
  }

  /** Removes it, but not a concurrent login on another node. One that was logged out of must not return as it was. */
  evict(id: Key): void {
    const entries = this.rows.current(id);
    if (this.fold(entries).versions.has(LEFT)) {
      this.destroy(id);
      return;
    }
    this.rows.write(keyFor(id, entries), { deadline: 1, replaces: entries });
  }

  /** For good: until `notBefore`, or the session's own deadline if that is later, no write to this id is taken. */
  destroy(id: Key, notBefore = 0): void {
    const held = this.rows.current(id);
    const deadline = Math.max(notBefore, ...held.map(heldUntil));
    this.rows.write(keyFor(id, held), { final: true, deadline, replaces: [] });
  }

  #write(id: Key, { versions, era, cut, deadline }: Draft, replaces: Siblings, stamp?: number): boolean {
    const stored: Versioned[] = era === FIRST_ERA ? [] : [era];
    const removed: Versioned[] = [];
    const jsonOf = (name: string): string | null | undefined => versions.get(name)?.[3];
    for (const [name, changed, origin, json] of versions.values()) {
      const field: Versioned = [name, changed, origin, json];
      if (json !== null) stored.push(this.identity.decides(name, jsonOf) ? [name, changed, origin, json, true] : field);
      else if (name !== MIRRORED || this.#mirrors) (MARKS.has(name) ? stored : removed).push(field);
    }
    stored.push(...removed.sort((one, other) => other[1] - one[1]).slice(0, MAX_REMOVED));
    const value = this.rows.encode(id, stored);
    return this.rows.write(keyFor(id, replaces), { value, deadline, replaces, base: cut, stamp });
  }

  #note(id: Key, cut: number, deadline: number, until: number): void {
    const held = this.rows.store.entriesOf(id);
    const notes = held.filter(({ note }) => note !== undefined);
    const note = this.rows.encode(id, Math.max(until, ...notes.map(heldUntil)));
    this.rows.write(keyFor(id, held), { note, deadline, base: cut, replaces: notes });
  }
}
