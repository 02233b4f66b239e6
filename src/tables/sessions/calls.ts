import type { Soon } from '../../base/soon.js';
import type { Siblings } from '../../replica/merging-store.js';
import type { Expiry, FormatName } from './expiry.js';
import type { Folded } from './fold.js';
import type { SessionRecord } from './json.js';

/** What a store's options say of its rows. It is plain data, so that a client can send it. */
export interface SessionTerms {
  readonly table: string;
  readonly format: FormatName;
  readonly ttlMs: number;
  readonly identity: readonly string[] | undefined;
  readonly merge: boolean;
  readonly max: number;
  readonly maxEmpty: number;
  /** The store has a fallback, and keeps it in step. */
  readonly mirrors: boolean;
  readonly saveWaitMs: number | undefined;
}

/** The session as one request last read or saved it. Its next save tells from this what it changed. */
export interface Baseline {
  readonly id: string;
  /** Absent until it is read or saved. Entries are folded only if the request comes to write. */
  content?: Siblings | Folded;
  /** What its cookie said, when its row was to end by this request's own terms, and when that was. */
  expiry?: Expiry;
  deadline?: number;
  takenAt?: number;
  /** In a client, those four as its member encoded them. */
  packed?: string;
  /** Its last write, while that waits for its turn. */
  queued?: Promise<unknown>;
}

/** What a call did, if anything. The peers must have all but a renewal before the response leaves. */
export type Written = 'saved' | 'renewed' | 'ended' | undefined;

export interface SessionState {
  readonly isDestroyed: boolean;
  /** Names its last change. Absent if there is no session. */
  readonly version: string | undefined;
  /** The fallback store has had the session at some time, and has had every change of it. */
  readonly wasMirrored: boolean;
  readonly isMirrored: boolean;
}

/** A session as the fallback store is to have it. */
export interface SessionCopy {
  readonly session: SessionRecord;
  readonly leftMs: number;
  readonly version: string;
}

/** The steps of a session store, each made whole on one node: this one, or a client's member. */
export interface SessionCalls {
  /** A copy that the caller may change, or `null` after a logout. Fills in `baseline`. */
  load(baseline: Baseline): Soon<SessionRecord | null | undefined>;
  /** For a pass over all sessions, which is no use of them. */
  peek(id: string): Soon<SessionRecord | undefined>;
  state(id: string): Soon<SessionState>;
  ids(): Soon<string[]>;
  size(): Soon<number>;
  /** Moves `baseline` on. */
  write(baseline: Baseline, fields: Map<string, string>, ttlMs?: number): Soon<Written>;
  /** Follows the cookie of `session`, and takes nothing else from it. */
  touch(baseline: Baseline, session: SessionRecord): Soon<Written>;
  end(id: string): Soon<Written>;
  /** Takes in a session that only the old store has, unless it was logged out here, or its lifetime was cut. */
  adopt(id: string, session: SessionRecord, renew: boolean): Soon<Written>;
  /** Takes over what a process on the old store made of that version of a session, if that is more than a renewal. */
  follow(id: string, session: SessionRecord, version: string): Soon<Written>;
  copy(id: string): Soon<SessionCopy | undefined>;
  /** Records that the old store has that version. Gives `'outdated'` if the session has moved on. */
  markMirrored(id: string, version: string): Soon<Written | 'outdated'>;
}
