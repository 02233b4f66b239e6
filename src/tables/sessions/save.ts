import type { Siblings } from '../../replica/merging-store.js';
import { byWrite, ERA, type Folded, hasSameData, hasSameTerms, LEFT, TERMS, type Versioned, WHOLE } from './fold.js';
import type { Identity, SessionFields } from './identity.js';
import { lastCut } from './store.js';

/** What a save does to the session's lifetime. Left out, the save's deadline simply takes the place of the last. */
export interface Terms {
  /** It only renews the terms that it loaded. */
  readonly kept?: boolean;
  /** It cuts the lifetime, and renewals by the old terms may come until then. */
  readonly cutUntil?: number;
}

/** A session as it is to be written. */
export type Draft = Omit<Folded, 'fields'>;

export interface Save {
  readonly given: SessionFields;
  /** What its request began with. */
  readonly loaded: Folded | undefined;
  readonly deadline: number;
  readonly terms: Terms;
  /** Of the write that it is to be. */
  readonly stamp: number;
  readonly origin: number;
}

/** What this node holds of the session. */
export interface Stored {
  readonly entries: Siblings;
  readonly folded: Folded;
  /** False if it has ended, or never began. */
  readonly isLive: boolean;
}

export interface Decision {
  readonly draft: Draft;
  /** It cuts the lifetime, and a note of that must last until then. */
  readonly cutUntil: number | undefined;
  /** What the request's next save begins with. */
  readonly next: Folded;
}

export function withTermsOf(fields: SessionFields, source: SessionFields): SessionFields {
  const terms = [...source].filter(([name]) => TERMS.has(name));
  return new Map([...terms, ...[...fields].filter(([name]) => !TERMS.has(name))]);
}

/** Whether the session has changed hands since it was `loaded`. */
export function isOvertaken(loaded: Folded, held: Folded, identity: Identity): boolean {
  if (loaded === held) return false;
  return byWrite(loaded.era, held.era) !== 0 || identity.leaves(loaded.fields, held.fields);
}

/**
 * A save replaces the session with what it is given. If it merges, or changes only its terms, it writes just the fields
 * that differ from those that it loaded. A change of user never merges. Gives nothing if the save is to be dropped.
 */
export function decideSave(
  save: Save,
  stored: Stored,
  rules: { readonly identity: Identity; readonly merge: boolean },
): Decision | undefined {
  const { given, loaded, deadline, terms, stamp, origin } = save;
  const { entries, folded, isLive } = stored;
  const { identity, merge } = rules;
  // If it has expired since, its unchanged fields keep their versions, and so still lose to changes.
  const held = isLive ? folded : (loaded ?? folded);
  const before = loaded ?? held;

  // Of a request from before a change of user only a cut is taken, and its next save is as late as this one.
  const overtaken = entries.some(({ value }) => value !== undefined) && isOvertaken(before, folded, identity);
  if (overtaken && !identity.startsOver(before.fields, given)) {
    if (!isLive || !terms.cutUntil || deadline >= held.deadline) return undefined;
    const onlyCut = { given: withTermsOf(held.fields, given), loaded: held, terms: { cutUntil: terms.cutUntil } };
    const decision = decideSave({ ...save, ...onlyCut }, stored, rules);
    const fields = withTermsOf(before.fields, given);
    return decision && { ...decision, next: { ...before, fields, cut: decision.next.cut, deadline } };
  }

  // A request from before a cut gives no time, unless it cuts further.
  const cut = Math.max(lastCut(entries), held.cut);
  const outdated = loaded !== undefined && loaded.cut < cut && !(terms.cutUntil && deadline < held.deadline);
  if (outdated && !isLive) return undefined;
  const cutUntil = outdated ? undefined : terms.cutUntil;

  const leaves = identity.leaves(before.fields, given);
  const replaces = !merge && !(loaded && hasSameData(loaded.fields, given));
  const changesUser =
    overtaken || leaves || (replaces ? identity.leaves(held.fields, given) : identity.conflicts(held.fields, given));
  const whole = changesUser || replaces;
  const fields = outdated ? withTermsOf(given, (whole ? held : before).fields) : given;
  const versions = new Map(held.versions);
  const put = (name: string, json: string | null): unknown => versions.set(name, [name, stamp, origin, json]);
  for (const [name, json] of fields)
    if (whole || before.fields.get(name) !== json || (cutUntil && TERMS.has(name))) put(name, json);
  for (const name of (whole ? held : before).fields.keys()) if (!fields.has(name)) put(name, null);
  if (leaves || (changesUser && identity.leaves(held.fields, given))) put(LEFT, null);
  if (replaces) put(WHOLE, null);

  let ends = outdated ? held.deadline : deadline;
  if (!outdated && !changesUser && terms.kept && isLive) {
    if (hasSameTerms(before.fields, held.fields)) ends = Math.max(held.deadline, deadline);
    else if (!replaces) ends = held.deadline;
  }
  const era: Versioned = changesUser ? [ERA, stamp, origin, null] : held.era;
  const draft = { versions, era, cut: cutUntil ? stamp : cut, deadline: ends };
  return { draft, cutUntil, next: { ...draft, fields: given, cut: outdated ? before.cut : draft.cut } };
}
