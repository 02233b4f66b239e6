import { checkKey } from '../codec/key.js';
import type { NodeHost } from '../node/host.js';
import { latestDeadline, type Siblings } from '../replica/merging-store.js';
import { LAST_MS } from '../table/deadline.js';
import type { MergingRows } from '../table/merging-rows.js';
import { type Expiry, type ExpiryFormat, isShortened, sameTerms } from './expiry.js';
import { type SessionRecord, toText } from './json.js';
import type { SessionSetup } from './options.js';
import { type SessionFields, SessionRows } from './rows.js';

/** The session as one request last read or saved it. Its next save writes only what differs from this. */
export interface Baseline {
  readonly id: string;
  /** Absent until it is read or saved. Entries become fields only if the request comes to save. */
  content?: Siblings | SessionFields;
  /** When its cookie was to end, when its row was to, and when that was. */
  expiresAt?: number;
  deadline?: number;
  takenAt?: number;
}

/** A touch goes past the cookie by a tenth of its life, up to this, and the touches in that time write nothing. */
const MAX_SLACK_MS = 60_000;

function asDeadline(epochMs: number): number {
  return Math.max(1, Math.min(LAST_MS, Math.ceil(epochMs)));
}

function withSlack(deadline: number, now: number): number {
  return asDeadline(deadline + Math.min(MAX_SLACK_MS, (deadline - now) / 10));
}

/** What a request's read, save, renewal and logout do to the rows of this node. It never host.waits. */
export class SessionTable {
  readonly host: NodeHost;
  readonly rows: MergingRows;
  readonly #sessions: SessionRows;
  readonly #setup: SessionSetup;
  readonly #format: ExpiryFormat;
  /** Of the sessions that this store has met. It stands in for the lifetime of one that it has not. */
  #longestLifeMs: number;

  constructor(host: NodeHost, setup: SessionSetup, format: ExpiryFormat) {
    this.host = host;
    this.rows = host.tables.merging('sessions', setup.table);
    this.#sessions = new SessionRows(this.rows);
    this.#setup = setup;
    this.#format = format;
    this.#longestLifeMs = setup.ttlMs;
  }

  isDestroyed(id: string): boolean {
    return this.#sessions.isDestroyed(id);
  }

  /** A copy that the caller may change. Fills in `baseline`. A pass over all sessions should not `remember` them. */
  read(baseline: Baseline, remember = true): SessionRecord | undefined {
    const entries = this.rows.read(baseline.id);
    if (!entries) return undefined;
    // The text is kept, so that reading a session is one `JSON.parse`.
    const { store } = this.rows;
    const slot = store.rows.get(baseline.id) as number;
    let text = store.memoAt(slot) as string | undefined;
    if (text === undefined) {
      text = toText(this.#sessions.fieldsOf(entries));
      if (remember) store.memoize(slot, text);
    }
    const session = this.#parse(text);
    if (!session) return undefined;
    const { now } = this.rows;
    const deadline = latestDeadline(entries);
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
    baseline.expiresAt = at;
    baseline.deadline = deadline;
    baseline.takenAt = now;
    return session;
  }

  /** Returns whether it wrote something that the peers should have before the response leaves. */
  write(baseline: Baseline, fields: Map<string, string>, ttlMs?: number): boolean {
    const { id } = baseline;
    checkKey(this.#setup.table, id);
    const format = this.#format;
    const { now } = this.rows;
    const held = this.rows.read(id);
    const before = this.#fieldsOf(baseline);
    const cookie = this.#cookieOf(fields);
    const { at, lifetimeMs = ttlMs } = format.read(cookie);
    const expiry = { at, lifetimeMs };
    let deadline = this.#deadlineOf(expiry, now);
    this.#longestLifeMs = Math.max(this.#longestLifeMs, deadline - now);

    if (before) {
      const cookieBefore = this.#cookieOf(before);
      if (!held && !this.#expiredMeanwhile(baseline, format.read(cookieBefore), now)) return false;
      const keptCookie = sameTerms(format, cookieBefore, cookie) && !isShortened(baseline.expiresAt, expiry);
      if (keptCookie && held) {
        for (const name of format.fields) if (before.has(name)) fields.set(name, before.get(name) as string);
        if (fields.size === before.size && [...fields].every(([name, json]) => before.get(name) === json)) {
          this.extend(baseline, expiry);
          return false;
        }
        deadline = Math.max(latestDeadline(held), this.#isOutdated(baseline, held) ? 0 : deadline);
      } else if (!keptCookie && deadline <= now) {
        // Expiring the cookie is a way to log out.
        this.end(id);
        return true;
      }
    }
    const loadedFrom = Array.isArray(baseline.content) ? baseline.content : [];
    if (!this.#sessions.save(id, fields, before, deadline, loadedFrom)) return false;
    Object.assign(baseline, { content: fields, expiresAt: expiry.at, deadline, takenAt: now });
    return true;
  }

  extend(baseline: Baseline, expiry: Expiry): void {
    const held = this.rows.read(baseline.id);
    if (!held) return;
    const { now } = this.rows;
    const deadline = this.#deadlineOf(expiry, now);
    if (deadline <= latestDeadline(held) || this.#isOutdated(baseline, held)) return;
    this.#sessions.touch(baseline.id, withSlack(deadline, now));
  }

  /** The tombstone outlasts a whole lifetime from now, since a node that is cut off may go on renewing the session. */
  end(id: string): void {
    checkKey(this.#setup.table, id);
    if (this.isDestroyed(id)) return;
    const fields = this.#sessions.read(id);
    const lifeMs = fields ? this.#lifeOf(this.#format.read(this.#cookieOf(fields))) : this.#longestLifeMs;
    const { now } = this.rows;
    this.#sessions.destroy(id, withSlack(now + lifeMs, now));
  }

  /**
   * Whether a session that is gone merely expired while the request ran. If it went before its time it was removed,
   * and if a later save or a tombstone has had the time to come and go there is no telling.
   */
  #expiredMeanwhile({ deadline = 0, takenAt = 0 }: Baseline, expiry: Expiry, now: number): boolean {
    const rememberedMs = Math.min(this.#lifeOf(expiry), this.host.settings.tombstoneMs);
    return deadline <= now && now < takenAt + rememberedMs;
  }

  /** Whether another request has changed the cookie since, so that this one's renewal is by terms that no longer hold. */
  #isOutdated(baseline: Baseline, held: Siblings): boolean {
    if (baseline.content === undefined || baseline.content === held) return false;
    const before = this.#fieldsOf(baseline) as SessionFields;
    return !sameTerms(this.#format, this.#cookieOf(before), this.#cookieOf(this.#sessions.fieldsOf(held)));
  }

  #fieldsOf({ content }: Baseline): SessionFields | undefined {
    return Array.isArray(content) ? this.#sessions.fieldsOf(content) : (content as SessionFields | undefined);
  }

  #cookieOf(fields: SessionFields): SessionRecord {
    return this.#parse(toText(fields, this.#format.fields)) ?? {};
  }

  /** A damaged file or a faulty peer can give text that is not JSON. The `SyntaxError` would quote the session. */
  #parse(text: string): SessionRecord | undefined {
    try {
      return JSON.parse(text);
    } catch {
      this.host.log.warn('A stored session is damaged, and counts as absent', { table: this.#setup.table });
      return undefined;
    }
  }

  #lifeOf({ lifetimeMs }: Expiry): number {
    return lifetimeMs ?? this.#setup.ttlMs;
  }

  #deadlineOf(expiry: Expiry, now: number): number {
    return asDeadline(expiry.at ?? now + this.#lifeOf(expiry));
  }
}
