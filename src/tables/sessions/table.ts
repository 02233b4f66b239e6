import { MAX_SKEW_MS } from '../../base/limits.js';
import type { Log } from '../../base/log.js';
import type { Settings } from '../../base/settings.js';
import { checkKey } from '../../codec/key.js';
import { LAST_MS } from '../deadline.js';
import type { MergingRows } from '../merging-rows.js';
import { Bounds, type BoundsHost } from './bounds.js';
import type { Baseline, SessionCalls, SessionCopy, SessionState, SessionTerms, Written } from './calls.js';
import { driftMs, type Expiry, type ExpiryFormat, FORMATS, isShortened, sameTerms } from './expiry.js';
import { type Folded, hasSameData, lastChange, MIRRORED, TERMS } from './fold.js';
import type { SessionFields } from './identity.js';
import { fieldsOfSession, type SessionRecord, someFields, toFields, toText } from './json.js';
import { isMirrored, SessionRows } from './rows.js';

export interface SessionHost extends BoundsHost {
  readonly log: Log;
  readonly settings: Settings;
  readonly tables: { merging(type: 'sessions', name: string): MergingRows };
}

/** A touch goes past the cookie by a tenth of its life, up to this, and the touches in that time write nothing. */
const MAX_SLACK_MS = 60_000;

function asDeadline(epochMs: number): number {
  return Math.max(1, Math.min(LAST_MS, Math.ceil(epochMs)));
}

function slackMs(lifeMs: number): number {
  return Math.min(MAX_SLACK_MS, lifeMs / 10);
}

function withSlack(deadline: number, now: number): number {
  return asDeadline(deadline + slackMs(deadline - now));
}

function isEmpty(names: Iterable<string>): boolean {
  for (const name of names) if (!TERMS.has(name)) return false;
  return true;
}

function isSame(one: SessionFields, other: SessionFields): boolean {
  return one.size === other.size && [...one].every(([name, json]) => other.get(name) === json);
}

function versionOf({ versions }: Folded): string {
  const [, stamp, origin] = lastChange(versions.values());
  return `${stamp} ${origin}`;
}

/** What a request's read, save, renewal and logout do to the rows of this node. It never waits. */
export class SessionTable implements SessionCalls {
  readonly #host: SessionHost;
  readonly #rows: MergingRows;
  readonly #sessions: SessionRows;
  readonly #terms: SessionTerms;
  readonly #format: ExpiryFormat;
  readonly #bounds: Bounds;
  /** Of the sessions that this store has met. It stands in for the lifetime of one that it has not. */
  #longestLifeMs: number;
  #warnedOfNoId = false;

  constructor(host: SessionHost, terms: SessionTerms) {
    this.#host = host;
    this.#rows = host.tables.merging('sessions', terms.table);
    this.#sessions = new SessionRows(this.#rows, terms);
    this.#terms = terms;
    this.#format = FORMATS[terms.format];
    this.#bounds = new Bounds(host, terms, this.#sessions);
    this.#longestLifeMs = terms.ttlMs;
  }

  load(baseline: Baseline): SessionRecord | null | undefined {
    return this.#read(baseline, true) ?? (this.#sessions.isDestroyed(baseline.id) ? null : undefined);
  }

  peek(id: string): SessionRecord | undefined {
    return this.#read({ id }, false);
  }

  state(id: string): SessionState {
    const held = this.#sessions.read(id);
    return {
      isDestroyed: this.#sessions.isDestroyed(id),
      version: held && versionOf(held),
      wasMirrored: held?.versions.has(MIRRORED) ?? false,
      isMirrored: held !== undefined && isMirrored(held),
    };
  }

  ids(): string[] {
    this.#rows.host.checkOpen();
    // If the clock is ahead, a due session left on disk would return at the next start, past a `destroyWhere`.
    this.#rows.store.expireBy(this.#rows.now);
    return this.#rows.keys().filter((id) => this.#sessions.entries(id)) as string[];
  }

  size(): number {
    this.#rows.host.checkOpen();
    return this.#sessions.size;
  }

  #read(baseline: Baseline, use: boolean): SessionRecord | undefined {
    const entries = this.#sessions.entries(baseline.id);
    if (!entries) return undefined;
    // The text is kept, so that reading a session is one `JSON.parse`.
    const { store } = this.#rows;
    const slot = store.rows.get(baseline.id) as number;
    const memo = store.memoAt(slot) as string | undefined;
    const text = memo ?? toText(this.#sessions.fold(entries).fields);
    const session = this.#parse(text);
    if (!session) return undefined;
    if (use && memo === undefined) {
      const firstReturn = entries.length === 1 && !entries[0].replaces && isEmpty(Object.keys(session));
      if (firstReturn) this.#sessions.confirm(baseline.id, entries);
      else store.memoize(slot, text);
    }

    const { now } = this.#rows;
    const deadline = this.#sessions.deadlineOf(entries);
    let { at, lifetimeMs } = this.#format.read(session);
    if (at !== undefined && lifetimeMs !== undefined) {
      // A renewal moves only the row's deadline, so that it cannot undo a concurrent change to the cookie.
      const renewedAt = Math.min(deadline, now + lifetimeMs);
      if (renewedAt > at) {
        at = renewedAt;
        this.#format.renew(session, at);
      }
      if (lifetimeMs > this.#longestLifeMs) this.#longestLifeMs = lifetimeMs;
    }
    baseline.content = entries;
    baseline.expiry = { at, lifetimeMs };
    baseline.deadline = deadline;
    baseline.takenAt = now;
    return this.#moved(session, this.#host.runtime.offsetMs());
  }

  write(baseline: Baseline, fields: Map<string, string>, ttlMs?: number): Written {
    const { id } = baseline;
    checkKey(this.#terms.table, id);
    const format = this.#format;
    const { now } = this.#rows;
    const held = this.#sessions.read(id);
    const loaded = this.#loaded(baseline);
    this.#toClusterTime(fields);
    const cookie = this.#cookieOf(fields);
    const expiry = format.read(cookie);
    const deadline = this.#deadlineOf({ at: expiry.at, lifetimeMs: expiry.lifetimeMs ?? ttlMs }, now);
    this.#longestLifeMs = Math.max(this.#longestLifeMs, deadline - now);
    if (!held && (this.#sessions.isDestroyed(id) || (loaded && !this.#mayReturn(baseline, loaded, now))))
      return undefined;

    const from = loaded ? baseline : this.#asHeld(id);
    const cuts = isShortened(from.expiry?.at, expiry) || this.#isCut(from, expiry, deadline);
    const kept = loaded !== undefined && !cuts && sameTerms(format, this.#cookieOf(loaded.fields), cookie);
    // Expiring the cookie is a way to log out.
    if (loaded && !kept && deadline <= now) return this.end(id);
    if (loaded && kept && held) {
      for (const name of format.fields)
        if (loaded.fields.has(name)) fields.set(name, loaded.fields.get(name) as string);
      if (isSame(fields, loaded.fields)) return this.#renew(baseline, deadline, now);
    }

    if (!held && deadline > now) this.#bounds.makeRoom(isEmpty(fields.keys()));
    const saved = this.#sessions.save(id, fields, loaded, deadline, {
      kept,
      cutUntil: cuts ? this.#horizon(from, now) : 0,
    });
    if (!saved) return undefined;
    Object.assign(baseline, { content: saved, expiry, deadline, takenAt: now });
    if (loaded && this.#terms.merge) this.#warnOfNoId(loaded.fields, fields);
    return 'saved';
  }

  touch(baseline: Baseline, given: SessionRecord): Written {
    const { id } = baseline;
    if (!this.#sessions.entries(id)) return undefined;
    const { now } = this.#rows;
    const session =
      this.#host.runtime.offsetMs() === 0
        ? given
        : this.#cookieOf(this.#toClusterTime(someFields(given, this.#format.fields)));
    const expiry = this.#format.read(session);
    const deadline = this.#deadlineOf(expiry, now);
    const from = baseline.content ? baseline : this.#asHeld(id);
    const cuts =
      this.#isCut(from, expiry, deadline) || (expiry.lifetimeMs === undefined && isShortened(from.expiry?.at, expiry));
    if (from !== baseline) {
      // There is no telling which terms the caller began with, so it can renew none that were cut.
      const held = this.#loaded(from);
      const names = this.#format.fields;
      if (!held || (names.every((name) => session[name] == null) && names.some((name) => held.fields.has(name))))
        return undefined;
      if (!cuts && held.cut > 0) return this.#renew(from, Math.min(deadline, now + this.#lifeOf(from.expiry)), now);
    }
    if (!cuts) return this.#renew(from, deadline, now);
    if (deadline <= now && from === baseline) return this.end(id);

    const saved = this.#sessions.cut(
      id,
      someFields(session, this.#format.fields),
      this.#loaded(from) as Folded,
      deadline,
      this.#horizon(from, now),
    );
    if (!saved) return undefined;
    Object.assign(from, { content: saved, expiry, deadline, takenAt: now });
    return 'saved';
  }

  adopt(id: string, session: SessionRecord, renew: boolean): Written {
    const expired = this.#rows.store.entriesOf(id);
    if (this.#rows.current(id).some(({ value, note, final }) => final || (value ?? note) !== undefined))
      return undefined;
    const { now } = this.#rows;
    const fields = this.#toClusterTime(fieldsOfSession(id, session));
    const expiry = this.#format.read(this.#cookieOf(fields));
    const deadline = this.#deadlineOf(renew && expiry.lifetimeMs ? { ...expiry, at: undefined } : expiry, now);
    if (deadline <= now) return undefined;
    this.#bounds.makeRoom(isEmpty(fields.keys()));
    this.#sessions.adopt(id, fields, deadline, expired);
    return 'saved';
  }

  follow(id: string, session: SessionRecord, version: string): Written {
    const baseline: Baseline = { id };
    const held = this.#read(baseline, false);
    if (!held || this.state(id).version !== version) return undefined;
    const format = this.#format;
    const fields = fieldsOfSession(id, session);
    const cookie = this.#cookieOf(fields);
    const { at, lifetimeMs } = format.read(cookie);
    const kept = sameTerms(format, held, cookie);
    if (kept && hasSameData(fields, toFields(held))) return undefined;
    // The old store may have renewed the session since it wrote that date.
    if (at !== undefined && lifetimeMs !== undefined)
      format.renew(
        cookie,
        (kept && format.read(held).at) || this.#rows.now + this.#host.runtime.offsetMs() + lifetimeMs,
      );
    for (const [name, json] of toFields(cookie)) fields.set(name, json);
    if (!this.write(baseline, fields)) return undefined;
    this.#sessions.markMirrored(id);
    return 'saved';
  }

  copy(id: string): SessionCopy | undefined {
    const baseline: Baseline = { id };
    const session = this.#read(baseline, false);
    const { deadline, takenAt = 0 } = baseline;
    const leftMs = deadline ? Math.max(1, Math.ceil(deadline - takenAt)) : this.#terms.ttlMs;
    return session && { session, leftMs, version: versionOf(this.#loaded(baseline) as Folded) };
  }

  markMirrored(id: string, version: string): Written | 'outdated' {
    if (this.state(id).version !== version) return 'outdated';
    return this.#sessions.markMirrored(id) ? 'saved' : undefined;
  }

  /** The tombstone outlasts a whole lifetime from now, since a node that is cut off may go on renewing the session. */
  end(id: string): Written {
    checkKey(this.#terms.table, id);
    if (this.#sessions.isDestroyed(id)) return 'ended';
    const held = this.#sessions.read(id);
    const lifeMs = held ? this.#lifeOf(this.#format.read(this.#cookieOf(held.fields))) : this.#longestLifeMs;
    const { now } = this.#rows;
    this.#sessions.destroy(id, withSlack(now + lifeMs, now));
    return 'ended';
  }

  #renew(baseline: Baseline, deadline: number, now: number): Written {
    const held = this.#sessions.entries(baseline.id);
    if (!held) return undefined;
    if (deadline > this.#sessions.deadlineOf(held))
      this.#sessions.touch(baseline.id, withSlack(deadline, now), this.#loaded(baseline));
    // Also if it lasts that long here already, since it may not in the fallback store.
    return 'renewed';
  }

  #warnOfNoId(previous: SessionFields, next: SessionFields): void {
    const field = this.#warnedOfNoId ? undefined : this.#sessions.identity.unsure(previous, next);
    if (field === undefined) return;
    this.#warnedOfNoId = true;
    this.#host.log.warn(
      "A session's user has no id, so each edit of it counts as a change of user, and concurrent changes are dropped. Give it an id, or keep its key in a field of its own and name that in the identity option.",
      { table: this.#terms.table, field },
    );
  }

  /** Whether the lifetime is shorter than it was, or ends before the time that a longer one gave. */
  #isCut({ expiry: before, deadline: granted = 0 }: Baseline, expiry: Expiry, deadline: number): boolean {
    if (!before) return false;
    const lifeMs = this.#lifeOf(before);
    return this.#lifeOf(expiry) < lifeMs - driftMs(lifeMs) || deadline < granted - slackMs(lifeMs) - MAX_SKEW_MS;
  }

  /** How far a renewal by the terms of `baseline` reaches. */
  #horizon({ expiry, deadline = 0 }: Baseline, now: number): number {
    return withSlack(Math.max(deadline, now + this.#lifeOf(expiry)), now);
  }

  /**
   * Whether a session that is gone merely expired, or was evicted, while the request ran. If it went before its time
   * it was removed, and if a later save or a tombstone has had the time to come and go there is no telling.
   */
  #mayReturn({ expiry, takenAt = 0 }: Baseline, { fields, versions, deadline }: Folded, now: number): boolean {
    const { floor } = this.#rows.store.marks;
    const evictable = this.#sessions.identity.isAnonymous(fields) && [...versions.values()].some((it) => it[1] > floor);
    const rememberedMs = Math.min(this.#lifeOf(expiry), this.#host.settings.tombstoneMs);
    return (deadline <= now || evictable) && now < takenAt + rememberedMs;
  }

  /** For a call that does not say what it began with. */
  #asHeld(id: string): Baseline {
    const baseline = { id };
    this.#read(baseline, false);
    return baseline;
  }

  #loaded({ content }: Baseline): Folded | undefined {
    return Array.isArray(content) ? this.#sessions.fold(content) : (content as Folded | undefined);
  }

  /** A framework dates a cookie by its process's own clock. What is stored is by the cluster's time. */
  #toClusterTime(fields: Map<string, string>): Map<string, string> {
    const offsetMs = this.#host.runtime.offsetMs();
    if (offsetMs === 0) return fields;
    for (const [name, json] of toFields(this.#moved(this.#cookieOf(fields), -offsetMs))) fields.set(name, json);
    return fields;
  }

  #moved(session: SessionRecord, byMs: number): SessionRecord {
    const at = byMs === 0 ? undefined : this.#format.read(session).at;
    if (at !== undefined) this.#format.renew(session, Math.max(-LAST_MS, Math.min(LAST_MS, at + byMs)));
    return session;
  }

  #cookieOf(fields: SessionFields): SessionRecord {
    return this.#parse(toText(fields, this.#format.fields)) ?? {};
  }

  /** A damaged file or a faulty peer can give text that is not JSON. The `SyntaxError` would quote the session. */
  #parse(text: string): SessionRecord | undefined {
    try {
      return JSON.parse(text);
    } catch {
      this.#host.log.warn('A stored session is damaged, and counts as absent', { table: this.#terms.table });
      return undefined;
    }
  }

  #lifeOf(expiry: Expiry | undefined): number {
    return expiry?.lifetimeMs ?? this.#terms.ttlMs;
  }

  #deadlineOf(expiry: Expiry, now: number): number {
    return asDeadline(expiry.at ?? now + this.#lifeOf(expiry));
  }
}
