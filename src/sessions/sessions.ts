import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../base/error.js';
import { hostOf } from '../node/host.js';
import { readyHost } from '../node/lent-node.js';
import type { ExpiryFormat } from './expiry.js';
import { compileSessionPattern, type SessionRecord, toFields } from './json.js';
import { type SessionSetup, type SessionStoreOptions, setUpSessions } from './options.js';
import { type Baseline, SessionTable } from './table.js';

/** A result, or its promise if the network is needed. Most requests never make a promise. */
export type Soon<Result> = Result | Promise<Result>;

const SESSIONS_PER_TURN = 500;

/** What the three session stores share: the table, and the waits for the node and its peers around it. */
export class Sessions {
  readonly #setup: SessionSetup;
  readonly #format: ExpiryFormat;
  #opened: SessionTable | undefined;

  constructor(options: SessionStoreOptions, format: ExpiryFormat) {
    this.#setup = setUpSessions(options);
    this.#format = format;
  }

  /** A copy that the caller may change. Fills in `baseline`. */
  load(baseline: Baseline): Soon<SessionRecord | undefined> {
    return this.#whenReady((table) => {
      const session = table.read(baseline);
      if (session || table.isDestroyed(baseline.id)) return session;
      return this.#catchUp(table).then(() => table.read(baseline));
    });
  }

  /** Does nothing to a session that was logged out. Moves `baseline` on. `ttlMs` is for one that has no expiry. */
  save(baseline: Baseline, session: unknown, ttlMs?: number): Soon<void> {
    const fields = toFields(session);
    return this.#whenReady((table) => (table.write(baseline, fields, ttlMs) ? this.#flush(table) : undefined));
  }

  /** Never waits for peers: one that has let the session expire asks for it before it answers. */
  touch(baseline: Baseline, session: object): Soon<void> {
    const expiry = this.#format.read((session ?? {}) as SessionRecord);
    return this.#whenReady((table) => table.extend(baseline, expiry));
  }

  destroy(id: string): Soon<void> {
    return this.#whenReady((table) => {
      table.end(id);
      return this.#flush(table);
    });
  }

  has(id: string): Soon<boolean> {
    return this.#whenReady((table) => table.rows.read(id) !== undefined);
  }

  async ids(): Promise<string[]> {
    return (await this.#caughtUp()).rows.keys() as string[];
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
    let count = 0;
    const table = await this.#caughtUp();
    await this.#visit(table, (id, session) => {
      if (!matches(session, id)) return;
      table.end(id);
      count++;
    });
    await this.#flush(table);
    return count;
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
      this.#opened ??= new SessionTable(host, this.#setup, this.#format);
      return run(this.#opened);
    });
  }

  #flush({ host }: SessionTable): Promise<void> {
    return host.waits.flushBriefly(this.#setup.saveWaitMs);
  }

  #catchUp({ host }: SessionTable): Promise<void> {
    return host.waits.catchUpBriefly(this.#setup.missWaitMs);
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
