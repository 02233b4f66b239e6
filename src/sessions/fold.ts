import type { Entry, Packed } from '../codec/entry.js';
import { latestDeadline, type Siblings } from '../replica/merging-store.js';
import { lastCut, sessionDeadline, sinceCut } from '../replica/session-store.js';
import { Identity } from './identity.js';

/** A session's top-level fields, each as JSON. */
export type SessionFields = ReadonlyMap<string, string>;

/** A field, the write that last changed it, its JSON or `null` once it is removed, and whether it is of the identity. */
export type Versioned = [name: string, stamp: number, origin: number, json: string | null, identity?: true];

/** The era is stored as a removed field of this name, which 0.1.0 carries along and never shows. */
export const ERA = '\0era';
export const FIRST_ERA: Versioned = [ERA, 0, 0, null];

/** The fields in which the frameworks keep a session's lifetime. */
export const TERMS: ReadonlySet<string> = new Set(['cookie', '_expire', '_maxAge', '_session']);

/** What the entries of a session come to. */
export interface Folded {
  readonly fields: SessionFields;
  readonly versions: ReadonlyMap<string, Versioned>;
  /** The last save that replaced the session whole, as a change of user does. Nothing from before it merges. */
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

function isVersioned(field: unknown): field is Versioned {
  return Array.isArray(field) && typeof field[0] === 'string' && (field[3] === null || typeof field[3] === 'string');
}

function present(versions: Iterable<Versioned>): SessionFields {
  const fields = new Map<string, string>();
  for (const [name, , , json] of versions) if (json !== null) fields.set(name, json);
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

/** Every entry holds the whole session. Among those of one user, the last change of each field wins. */
export function fold(entries: Siblings, decode: (packed: Packed) => unknown): Folded {
  const all = entries.flatMap((entry) => (entry.value === undefined ? [] : [partOf(entry, decode(entry.value))]));
  const parts = all.length > 1 ? ofOneUser(all) : all;
  const current = all.length > 1 ? sinceCut(entries) : entries;
  // After a cut the terms are those of the entries that know of it, whoever's they are.
  const sources = [parts, all].map((some) => some.filter(({ entry }) => current.includes(entry)));
  const lawful = sources.find(({ length }) => length > 0) ?? parts;
  const versions = new Map<string, Versioned>();
  for (const part of all) {
    for (const field of part.versions) {
      if (!(TERMS.has(field[0]) ? lawful : parts).includes(part)) continue;
      const other = versions.get(field[0]);
      if (!other || byWrite(field, other) > 0) versions.set(field[0], field);
    }
  }
  const ends = [sessionDeadline(entries), latestDeadline(parts.map(({ entry }) => entry))];
  return {
    fields: present(versions.values()),
    versions,
    era: parts[0]?.era ?? FIRST_ERA,
    cut: lastCut(entries),
    deadline: ends.includes(0) ? Math.max(...ends) : Math.min(...ends),
  };
}
