import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../base/error.js';
import { hostOf } from '../node/host.js';
import { readyHost } from '../node/lent-node.js';
import type { ExpiryFormat } from './expiry.js';
import { Fallback } from './fallback.js';
import { compileSessionPattern, type SessionRecord, toFields } from './json.js';
import { type SessionSetup, type SessionStoreOptions, setUpSessions } from './options.js';
import { type Baseline, SessionTable, type Written } from './table.js';

/** A result, or its promise if the network is needed. Most requests never make a promise. */
export type Soon<Result> = Result | Promise<Result>;

/** How one framework differs from the others. */
export interface Framework {
  readonly expiry: ExpiryFormat;
  /** Its stores answer by a callback, and not by a promise. */
  readonly takesCallbacks: boolean;
  /** Its stores renew a session without saving it, so the date in a cookie that they hold may have passed. */
  readonly touches: boolean;
}

const SESSIONS_PER_TURN = 500;

/** What the three session stores share: the table, and the waits for the node and its peers around it. */
export class Sessions {
  readonly #setup: SessionSetup;
  readonly #framework: Framework;
  readonly #fallback: Fallback | undefined;
  /** Requests that come at once for one id share a read of the old store. */
  readonly #adoptions = new Map<string, Promise<void>>();
  #opened: SessionTable | undefined;

  constructor(options: SessionStoreOptions, framework: Framework) {
    this.#setup = setUpSessions(options);
    this.#framework = framework;
    this.#fallback = this.#setup.fallback && new Fallback(this.#setup.fallback, framework.takesCallbacks);
  }

  /** A copy that the caller may change. Fills in `baseline`. `rest` is what else the framework passed. */
  load(baseline: Baseline, rest: readonly unknown[] = []): Soon<SessionRecord | undefined> {
    return this.#whenReady((table) => {
      const session = table.read(baseline);
      if (session || table.sessions.isDestroyed(baseline.id)) return session;
      return this.#catchUp(table)
        .then(() => this.#adopt(table, baseline.id, rest))
        .then(() => table.read(baseline));
    });
  }

  /** Does nothing to a session that was logged out. Moves `baseline` on. `ttlMs` is for one that has no expiry. */
  save(baseline: Baseline, session: unknown, ttlMs?: number, rest?: readonly unknown[]): Soon<void> {
    const fields = toFields(session);
    return this.#whenReady((table) => this.#spread(table, baseline.id, table.write(baseline, fields, ttlMs), rest));
  }

  /** A renewal waits for no peer: one that has let the session expire asks for it before it answers. A cut does. */
  touch(baseline: Baseline, session: object | null | undefined): Soon<void> {
    return this.#whenReady((table) =>
      this.#spread(table, baseline.id, session ? table.touch(baseline, session as SessionRecord) : undefined),
    );
  }

  destroy(id: string, rest?: readonly unknown[]): Soon<void> {
    return this.#whenReady((table) => this.#spread(table, id, table.end(id), rest));
  }

  has(id: string): Soon<boolean> {
    return this.#whenReady((table) => table.sessions.entries(id) !== undefined);
  }

  async ids(): Promise<string[]> {
    const { rows, sessions } = await this.#caughtUp();
    return rows.keys().filter((id) => sessions.entries(id)) as string[];
  }

  async length(): Promise<number> {
    return (await this.#caughtUp()).rows.store.size;
  }

  async all(): Promise<(SessionRecord & { id: string })[]> {
    const sessions: (SessionRecord & { id: string })[] = [];
    await this.#visit(await this.#caughtUp(), (id, session) => sessions.push({ ...session, id }));
    return sessions;
  }

  async destroyWhere(pattern: unknown): Promise<number> {
    const matches = compileSessionPattern(pattern);
    const ended: string[] = [];
    const table = await this.#caughtUp();
    const visit = (id: string, session: SessionRecord): void => {
      if (matches(session, id) && table.end(id)) ended.push(id);
    };
    await this.#visit(table, visit);
    await this.#flush(table);
    const fallback = this.#fallback;
    if (!fallback) return ended.length;

    try {
      for (const [id, session] of await fallback.all()) {
        // It may have been adopted since the pass above.
        const latest = table.knows(id) ? table.read({ id }, false) : session;
        if (latest) visit(id, latest);
      }
    } finally {
      for (let at = 0; at < ended.length; at += SESSIONS_PER_TURN)
        await Promise.all(ended.slice(at, at + SESSIONS_PER_TURN).map((id) => fallback.destroy(id)));
    }
    await this.#flush(table);
    return ended.length;
  }

  /** A floor would not do: the next touch from a node that had not heard of it would be stamped above it. */
  async clear(): Promise<void> {
    await this.destroyWhere(() => true);
  }

  /** For a failure that has no callback to go to. */
  report(error: unknown): void {
    const log = this.#setup.node && hostOf(this.#setup.node).log;
    if (log) log.warn('A session call failed', { code: codeOf(error), reason: messageOf(error) });
    else process.emitWarning(messageOf(error));
  }

  #whenReady<Result>(run: (table: SessionTable) => Soon<Result>): Soon<Result> {
    if (this.#opened) return run(this.#opened);
    return readyHost('SessionStore', this.#setup.node, this.#setup.readyTimeoutMs).then((host) => {
      this.#opened ??= new SessionTable(host, this.#setup, this.#framework.expiry);
      return run(this.#opened);
    });
  }

  /** Waits until the peers have what was written, and the old store has lost what was withdrawn. */
  #spread(table: SessionTable, id: string, written: Written, rest?: readonly unknown[]): Soon<void> {
    if (!written) return undefined;
    const flushed = this.#flush(table);
    if (written === 'saved' || !this.#fallback) return flushed;
    return this.#fallback.destroy(id, rest).finally(() => flushed);
  }

  #adopt(table: SessionTable, id: string, rest: readonly unknown[]): Soon<void> {
    const fallback = this.#fallback;
    if (!fallback || table.knows(id)) return this.#adoptions.get(id);
    const adopt = async (): Promise<void> => {
      const session = await fallback.get(id, rest);
      await this.#spread(table, id, session && table.adopt(id, session, this.#framework.touches));
    };
    if (!this.#adoptions.has(id))
      this.#adoptions.set(
        id,
        adopt().finally(() => this.#adoptions.delete(id)),
      );
    return this.#adoptions.get(id);
  }

  #flush({ host }: SessionTable): Promise<void> {
    return host.waits.flushBriefly(...this.#setup.saveWait);
  }

  #catchUp({ host }: SessionTable): Promise<void> {
    return host.waits.catchUpBriefly(...this.#setup.missWait);
  }

  async #caughtUp(): Promise<SessionTable> {
    const table = await this.#whenReady((opened) => opened);
    await this.#catchUp(table);
    table.host.life.checkOpen();
    return table;
  }

  async #visit(table: SessionTable, visit: (id: string, session: SessionRecord) => unknown): Promise<void> {
    const visited = new Set<unknown>();
    // The second pass finds the sessions that moved to a new id while the first gave way to requests.
    for (const mayPause of [true, false]) {
      for (const id of table.rows.keys() as string[]) {
        if (visited.has(id)) continue;
        visited.add(id);
        const session = table.read({ id }, false);
        if (session) visit(id, session);
        if (mayPause && visited.size % SESSIONS_PER_TURN === 0) await nextTurn();
      }
    }
  }
}
