import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../base/error.js';
import { checkKey } from '../codec/key.js';
import { latestDeadline, type Siblings } from '../replica/merging-store.js';
import { type SessionFields, SessionRows } from '../table/session-rows.js';
import { type Expiry, type ExpiryFormat, isShortened, sameTerms } from './session-expiry.js';
import { compileSessionPattern, type SessionRecord, toFields, toText } from './session-json.js';
import { type SessionSetup, type SessionStoreOptions, setUpSessions } from './session-options.js';

/** A result, or its promise if the network is needed. Most requests never make a promise. */
export type Soon<Result> = Result | Promise<Result>;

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
/** The last moment that a `Date` can hold. */
const LAST_MS = 8.64e15;
const SESSIONS_PER_TURN = 500;

function asDeadline(epochMs: number): number {
  return Math.max(1, Math.min(LAST_MS, Math.ceil(epochMs)));
}

function withSlack(deadline: number, now: number): number {
  return asDeadline(deadline + Math.min(MAX_SLACK_MS, (deadline - now) / 10));
}

/** What the three session stores share: everything but the shape of their calls. */
export class Sessions {
  readonly #setup: SessionSetup;
  readonly #format: ExpiryFormat;
  /** So that reading a session is one `JSON.parse`. */
  readonly #texts = new WeakMap<Siblings, string>();
  #opened: SessionRows | undefined;
  /** Of the sessions that this store has met. It stands in for the lifetime of one that it has not. */
  #longestLifeMs: number;

  constructor(options: SessionStoreOptions, format: ExpiryFormat) {
    this.#setup = setUpSessions(options);
    this.#format = format;
    this.#longestLifeMs = this.#setup.ttlMs;
  }

  /** A copy that the caller may change. Fills in `baseline`. */
  load(baseline: Baseline): Soon<SessionRecord | undefined> {
    return this.#whenReady((rows) => {
      const session = this.#read(rows, baseline);
      if (session || rows.isDestroyed(baseline.id)) return session;
      return this.#catchUp().then(() => this.#read(rows, baseline));
    });
  }

  /** Does nothing to a session that was logged out. Moves `baseline` on. `ttlMs` is for one that has no expiry. */
  save(baseline: Baseline, session: unknown, ttlMs?: number): Soon<void> {
    const fields = toFields(session);
    return this.#whenReady((rows) => (this.#write(rows, baseline, fields, ttlMs) ? this.#flush() : undefined));
  }

  /** Never waits for peers: one that has let the session expire asks for it before it answers. */
  touch(baseline: Baseline, session: object): Soon<void> {
    const expiry = this.#format.read((session ?? {}) as SessionRecord);
    return this.#whenReady((rows) => this.#extend(rows, baseline, expiry));
  }

  destroy(id: string): Soon<void> {
    return this.#whenReady((rows) => {
      this.#end(rows, id);
      return this.#flush();
    });
  }

  has(id: string): Soon<boolean> {
    return this.#whenReady((rows) => rows.rows.read(id) !== undefined);
  }

  async ids(): Promise<string[]> {
    return (await this.#caughtUp()).rows.keys() as string[];
  }

  async length(): Promise<number> {
    return (await this.#caughtUp()).rows.store.size;
  }

  async all(): Promise<(SessionRecord & { id: string })[]> {
    const sessions: (SessionRecord & { id: string })[] = [];
    await this.#visit((_rows, id, session) => sessions.push({ ...session, id }));
    return sessions;
  }

  async destroyWhere(pattern: unknown): Promise<number> {
    const matches = compileSessionPattern(pattern);
    let count = 0;
    await this.#visit((rows, id, session) => {
      if (!matches(session, id)) return;
      this.#end(rows, id);
      count++;
    });
    await this.#flush();
    return count;
  }

  /** A floor would not do: the next touch from a node that had not heard of it would be stamped above it. */
  async clear(): Promise<void> {
    await this.destroyWhere(() => true);
  }

  /** For a failure that has no callback to go to. */
  report(error: unknown): void {
    this.#setup.parts.engine.log.warn('A session call failed', { code: codeOf(error), reason: messageOf(error) });
  }

  #whenReady<Result>(run: (rows: SessionRows) => Soon<Result>): Soon<Result> {
    if (this.#opened) return run(this.#opened);
    const { parts, table, readyTimeoutMs } = this.#setup;
    const open = (): Soon<Result> => {
      this.#opened ??= new SessionRows(parts.catalog.merging('sessions', table));
      return run(this.#opened);
    };
    return parts.engine.ready ? open() : parts.waits.ready({ timeoutMs: readyTimeoutMs }).then(open);
  }

  #flush(): Promise<void> {
    return this.#setup.parts.waits.flushBriefly(this.#setup.saveWaitMs);
  }

  #catchUp(): Promise<void> {
    return this.#setup.parts.waits.catchUpBriefly(this.#setup.missWaitMs);
  }

  async #caughtUp(): Promise<SessionRows> {
    const rows = await this.#whenReady((opened) => opened);
    await this.#catchUp();
    this.#setup.parts.engine.checkOpen();
    return rows;
  }

  async #visit(visit: (rows: SessionRows, id: string, session: SessionRecord) => unknown): Promise<void> {
    const rows = await this.#caughtUp();
    const visited = new Set<unknown>();
    // The second pass finds the sessions that moved to a new id while the first gave way to requests.
    for (const mayPause of [true, false]) {
      for (const id of rows.rows.keys() as string[]) {
        if (visited.has(id)) continue;
        visited.add(id);
        const session = this.#read(rows, { id }, false);
        if (session) visit(rows, id, session);
        if (mayPause && visited.size % SESSIONS_PER_TURN === 0) await nextTurn();
      }
    }
  }

  #read(rows: SessionRows, baseline: Baseline, remember = true): SessionRecord | undefined {
    const entries = rows.rows.read(baseline.id);
    if (!entries) return undefined;
    let text = this.#texts.get(entries);
    if (text === undefined) {
      text = toText(rows.fieldsOf(entries));
      if (remember) this.#texts.set(entries, text);
    }
    const session: SessionRecord = JSON.parse(text);
    const { now } = rows.rows;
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
  #write(rows: SessionRows, baseline: Baseline, fields: Map<string, string>, ttlMs?: number): boolean {
    const { id } = baseline;
    checkKey(this.#setup.table, id);
    const format = this.#format;
    const { now } = rows.rows;
    const held = rows.rows.read(id);
    const before = this.#fieldsOf(rows, baseline);
    const cookie = this.#cookieOf(fields);
    const { at, lifetimeMs = ttlMs } = format.read(cookie);
    const expiry = { at, lifetimeMs };
    let deadline = this.#deadlineOf(expiry, now);
    this.#longestLifeMs = Math.max(this.#longestLifeMs, deadline - now);

    if (before) {
      if (!held && !this.#expiredMeanwhile(baseline, now)) return false;
      const keptCookie = sameTerms(format, this.#cookieOf(before), cookie) && !isShortened(baseline.expiresAt, expiry);
      if (keptCookie && held) {
        for (const name of format.fields) if (before.has(name)) fields.set(name, before.get(name) as string);
        if (fields.size === before.size && [...fields].every(([name, json]) => before.get(name) === json)) {
          this.#extend(rows, baseline, expiry);
          return false;
        }
        deadline = Math.max(latestDeadline(held), this.#isOutdated(rows, baseline, held) ? 0 : deadline);
      } else if (!keptCookie && deadline <= now) {
        // Expiring the cookie is a way to log out.
        this.#end(rows, id);
        return true;
      }
    }
    const loadedFrom = Array.isArray(baseline.content) ? baseline.content : [];
    if (!rows.save(id, fields, before, deadline, loadedFrom)) return false;
    Object.assign(baseline, { content: fields, expiresAt: expiry.at, deadline, takenAt: now });
    return true;
  }

  #extend(rows: SessionRows, baseline: Baseline, expiry: Expiry): void {
    const held = rows.rows.read(baseline.id);
    if (!held) return;
    const { now } = rows.rows;
    const deadline = this.#deadlineOf(expiry, now);
    if (deadline <= latestDeadline(held) || this.#isOutdated(rows, baseline, held)) return;
    rows.touch(baseline.id, withSlack(deadline, now));
  }

  /** The tombstone outlasts a whole lifetime from now, since a node that is cut off may go on renewing the session. */
  #end(rows: SessionRows, id: string): void {
    checkKey(this.#setup.table, id);
    if (rows.isDestroyed(id)) return;
    const fields = rows.read(id);
    const lifeMs = fields ? this.#lifeOf(this.#format.read(this.#cookieOf(fields))) : this.#longestLifeMs;
    const { now } = rows.rows;
    rows.destroy(id, withSlack(now + lifeMs, now));
  }

  /**
   * Whether a session that is gone merely expired while the request ran. If it went before its time it was removed,
   * and if the request has outlasted any tombstone there is no telling.
   */
  #expiredMeanwhile({ deadline = 0, takenAt = 0 }: Baseline, now: number): boolean {
    const rememberedMs = Math.max(deadline - takenAt, this.#setup.parts.setup.settings.tombstoneMs);
    return deadline <= now && now < takenAt + rememberedMs;
  }

  /** Whether another request has changed the cookie since, so that this one's renewal is by terms that no longer hold. */
  #isOutdated(rows: SessionRows, baseline: Baseline, held: Siblings): boolean {
    if (baseline.content === undefined || baseline.content === held) return false;
    const before = this.#fieldsOf(rows, baseline) as SessionFields;
    return !sameTerms(this.#format, this.#cookieOf(before), this.#cookieOf(rows.fieldsOf(held)));
  }

  #fieldsOf(rows: SessionRows, { content }: Baseline): SessionFields | undefined {
    return Array.isArray(content) ? rows.fieldsOf(content) : (content as SessionFields | undefined);
  }

  #cookieOf(fields: SessionFields): SessionRecord {
    return JSON.parse(toText(fields, this.#format.fields));
  }

  #lifeOf({ lifetimeMs }: Expiry): number {
    return lifetimeMs ?? this.#setup.ttlMs;
  }

  #deadlineOf(expiry: Expiry, now: number): number {
    return asDeadline(expiry.at ?? now + this.#lifeOf(expiry));
  }
}
