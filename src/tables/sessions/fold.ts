import type { Entry, Packed } from '../../codec/entry.js';
import { latestDeadline, type Siblings } from '../../replica/merging-store.js';
import { Identity, type SessionFields } from './identity.js';
import { lastCut, sessionDeadline, sinceCut } from './store.js';

/** A field, the write that last changed it, its JSON or `null` once it is removed, and whether it is of the identity. */
export type Versioned = [name: string, stamp: number, origin: number, json: string | null, identity?: true];

// What a session remembers of itself is stored as removed fields, which every release carries along and never shows.

/** The last change of user. */
export const ERA = '\0era';
export const FIRST_ERA: Versioned = [ERA, 0, 0, null];
/** The last save that replaced the fields of the same user, and did not merge. */
export const WHOLE = '\0whole';
/** A user has left the session. */
export const LEFT = '\0left';
/** The last change that the fallback store is known to have. */
export const MIRRORED = '\0mirrored';

/** The fields in which the frameworks keep a session's lifetime. */
export const TERMS: ReadonlySet<string> = new Set(['cookie', '_expire', '_maxAge', '_session']);

/** What the entries of a session come to. */
export interface Folded {
  readonly fields: SessionFields;
  readonly versions: ReadonlyMap<string, Versioned>;
  /** The last save that changed the user. Nothing from before it merges. */
  readonly era: Versioned;
  /** The stamp of the last cut of its lifetime, or 0. */
  readonly cut: number;
  readonly deadline: number;
}

interface Part {
  readonly entry: Entry;
  readonly era: Versioned;
  readonly versions: readonly Versioned[];
}

export function byWrite(one: Versioned, other: Versioned): number {
  return one[1] - other[1] || one[2] - other[2];
}

/** The latest of these changes. */
export function lastChange(versions: Iterable<Versioned>): Versioned {
  let last = FIRST_ERA;
  for (const version of versions) if (version[0] !== MIRRORED && byWrite(version, last) > 0) last = version;
  return last;
}

export function hasSameTerms(one: SessionFields, other: SessionFields): boolean {
  for (const name of TERMS) if (one.get(name) !== other.get(name)) return false;
  return true;
}

/** Whether they are the same but for their terms. */
export function hasSameData(one: SessionFields, other: SessionFields): boolean {
  for (const [name, json] of one) if (other.get(name) !== json && !TERMS.has(name)) return false;
  for (const name of other.keys()) if (!one.has(name) && !TERMS.has(name)) return false;
  return true;
}

export function isVersioned(field: unknown): field is Versioned {
  return Array.isArray(field) && typeof field[0] === 'string' && (field[3] === null || typeof field[3] === 'string');
}

function present(versions: Iterable<Versioned>): SessionFields {
  const fields = new Map<string, string>();
  for (const field of versions) if (field[3] !== null) fields.set(field[0], field[3]);
  return fields;
}

function partOf(entry: Entry, stored: unknown): Part {
  const all = Array.isArray(stored) ? stored.filter(isVersioned) : [];
  const era = all.find((field) => field[0] === ERA && field[3] === null);
  return { entry, era: era ?? FIRST_ERA, versions: era ? all.filter((field) => field !== era) : all };
}

/** Those of the last era. Where two logins met within it, those that agree with the later. */
function ofOneUser(parts: readonly Part[]): Part[] {
  const era = parts.map((part) => part.era).reduce((one, other) => (byWrite(one, other) < 0 ? other : one));
  const identity = new Identity(parts.flatMap(({ versions }) => versions.flatMap((it) => (it[4] ? [it[0]] : []))));
  const loggedInAt = ({ versions }: Part): number =>
    versions.reduce((latest, [name, stamp]) => (identity.names.has(name) ? Math.max(latest, stamp) : latest), 0);
  const latestFirst = parts
    .filter((part) => byWrite(part.era, era) === 0)
    .sort((a, b) => loggedInAt(b) - loggedInAt(a) || b.entry.stamp - a.entry.stamp || b.entry.origin - a.entry.origin);
  const kept: Part[] = [];
  for (const part of latestFirst) {
    if (!kept.some(({ versions }) => identity.conflicts(present(versions), present(part.versions)))) kept.push(part);
  }
  return kept;
}

/** Those that stem from the same whole save as the one that was changed last. A renewal or a cut is no change. */
function ofOneSave(parts: readonly Part[]): Part[] {
  const changeOf = ({ versions }: Part): Versioned => lastChange(versions.filter(([name]) => !TERMS.has(name)));
  const saveOf = ({ versions }: Part): Versioned => versions.find(([name]) => name === WHOLE) ?? FIRST_ERA;
  const save = saveOf(parts.reduce((one, other) => (byWrite(changeOf(one), changeOf(other)) < 0 ? other : one)));
  return parts.filter((part) => byWrite(saveOf(part), save) === 0);
}

function keepLater(versions: Map<string, Versioned>, field: Versioned): void {
  const other = versions.get(field[0]);
  if (!other || byWrite(field, other) > 0) versions.set(field[0], field);
}

/** What {@link fold} comes to for the usual session, which has one entry. */
function foldOne({ entry, era, versions: fields }: Part): Folded {
  const versions = new Map<string, Versioned>();
  for (const field of fields) keepLater(versions, field);
  return { fields: present(versions.values()), versions, era, cut: entry.base, deadline: entry.deadline };
}

/** Every entry holds the whole session. Among those of one user and one whole save, each field's last change wins. */
export function fold(entries: Siblings, decode: (packed: Packed) => unknown): Folded {
  if (entries.length === 1 && entries[0].value !== undefined)
    return foldOne(partOf(entries[0], decode(entries[0].value)));
  const all = entries.flatMap((entry) => (entry.value === undefined ? [] : [partOf(entry, decode(entry.value))]));
  const own = all.length > 1 ? ofOneUser(all) : all;
  const parts = own.length > 1 ? ofOneSave(own) : own;
  const current = all.length > 1 ? sinceCut(entries) : entries;
  // After a cut the terms are those of the entries that know of it, whoever's they are.
  const sources = [parts, own, all].map((some) => some.filter(({ entry }) => current.includes(entry)));
  const lawful = sources.find(({ length }) => length > 0) ?? parts;
  const versions = new Map<string, Versioned>();
  for (const part of all) {
    for (const field of part.versions) {
      if (!(TERMS.has(field[0]) ? lawful : parts).includes(part)) continue;
      keepLater(versions, field);
    }
  }
  const fields = present(versions.values());
  // An entry whose fields lost still renews the session, if it did so by the terms that hold.
  const renewals = own.filter((part) => parts.includes(part) || hasSameTerms(present(part.versions), fields));
  const ends = [sessionDeadline(entries), latestDeadline(renewals.map(({ entry }) => entry))];
  return {
    fields,
    versions,
    era: parts[0]?.era ?? FIRST_ERA,
    cut: lastCut(entries),
    deadline: ends.includes(0) ? Math.max(...ends) : Math.min(...ends),
  };
}
