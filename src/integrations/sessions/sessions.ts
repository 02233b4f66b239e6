import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../../base/error.js';
import type { WaitOptions } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import { readyHost } from '../../node/store-options.js';
import type { ExpiryFormat } from './expiry.js';
import { type Extras, Fallback } from './fallback.js';
import { compileSessionPattern, type SessionRecord, toFields } from './json.js';
import { Mirror } from './mirror.js';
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
const NO_EXTRAS: Extras = {};

/** What the three session stores share: the table, and the waits for the node and its peers around it. */
export class Sessions {
  readonly #setup: SessionSetup;
  readonly #framework: Framework;
  readonly #readyWait: WaitOptions | undefined;
  #opened: SessionTable | undefined;
  #mirror: Mirror | undefined;

  constructor(options: SessionStoreOptions, framework: Framework) {
    this.#setup = setUpSessions(options);
    this.#framework = framework;
    const timeoutMs = this.#setup.readyTimeoutMs;
    this.#readyWait = timeoutMs === undefined ? undefined : { timeoutMs };
  }

  /** A copy that the caller may change. Fills in `baseline`. */
  load(baseline: Baseline, extras = NO_EXTRAS): Soon<SessionRecord | undefined> {
    const { id } = baseline;
    return this.#whenCurrent((table) => {
      const mirror = this.#mirror;
      const session = mirror ? undefined : table.read(baseline);
      if (session || table.sessions.isDestroyed(id)) return session;
      const caughtUp = mirror && table.sessions.entries(id) ? Promise.resolve() : this.#catchUp(table);
      return caughtUp.then(() => mirror?.refresh(id, extras)).then(() => this.#whenCurrent(() => table.read(baseline)));
    });
  }

  /** Does nothing to a session that was logged out. Moves `baseline` on. */
  save(baseline: Baseline, session: unknown, extras = NO_EXTRAS): Soon<void> {
    const fields = toFields(session);
    const ttlMs = Number.isFinite(extras.maxAge) ? (extras.maxAge as number) : undefined;
    return this.#write(baseline, extras, (table) => table.write(baseline, fields, ttlMs));
  }

  /** A renewal waits for no peer: one that has let the session expire asks for it before it answers. A cut does. */
  touch(baseline: Baseline, session: object | null | undefined, extras = NO_EXTRAS): Soon<void> {
    return this.#write(baseline, extras, (table) =>
      session ? table.touch(baseline, session as SessionRecord) : undefined,
    );
  }

  destroy(id: string, extras = NO_EXTRAS): Soon<void> {
    return this.#whenCurrent((table) => this.#spread(table, id, table.end(id), extras));
  }

  has(id: string): Soon<boolean> {
    return this.#whenCurrent((table) => table.sessions.entries(id) !== undefined);
  }

  async ids(): Promise<string[]> {
    const { rows, sessions } = await this.#caughtUp();
    return rows.keys().filter((id) => sessions.entries(id)) as string[];
  }

  async length(): Promise<number> {
    return (await this.#caughtUp()).sessions.size;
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
    const fallback = this.#mirror?.fallback;
    if (!fallback) return ended.length;

    try {
      for (const [id, session] of await fallback.all()) {
        // Either copy may be the newer, and the one here may have been adopted since the pass above.
        for (const copy of [session, table.read({ id }, false)])
          if (copy && !table.sessions.isDestroyed(id)) visit(id, copy);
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

  /** Every call comes through here, since a copy that was current is not after a stall. */
  #whenCurrent<Result>(run: (table: SessionTable) => Soon<Result>): Soon<Result> {
    const table = this.#opened;
    if (table) {
      const waiting = table.host.waits.current(this.#readyWait);
      return waiting ? waiting.then(() => run(table)) : run(table);
    }
    return readyHost('SessionStore', this.#setup.node, this.#setup.readyTimeoutMs).then((host) =>
      run(this.#opened ?? this.#open(host)),
    );
  }

  #open(host: NodeHost): SessionTable {
    const { expiry, takesCallbacks, touches } = this.#framework;
    const { fallback } = this.#setup;
    const table = new SessionTable(host, this.#setup, expiry);
    this.#mirror =
      fallback && new Mirror(table, new Fallback(fallback, takesCallbacks), touches, () => this.#flush(table));
    this.#opened = table;
    return table;
  }

  /** A request's writes keep their order, whatever each has to wait for. */
  #write(baseline: Baseline, extras: Extras, write: (table: SessionTable) => Written): Soon<void> {
    const { id, queued } = baseline;
    const prepare = (): Soon<SessionTable> =>
      this.#whenCurrent((table) => (this.#mirror ? this.#mirror.pull(id, extras).then(() => table) : table));
    const prepared = queued ? queued.then(prepare, prepare) : prepare();
    if (prepared instanceof SessionTable) return this.#spread(prepared, id, write(prepared), extras);
    const turn = prepared.then((table) => [table, write(table)] as const);
    baseline.queued = turn;
    return turn
      .finally(() => {
        if (baseline.queued === turn) baseline.queued = undefined;
      })
      .then(([table, written]) => this.#spread(table, id, written, extras));
  }

  /** Waits until the peers, and the old store, have what was written. */
  #spread(table: SessionTable, id: string, written: Written, extras: Extras): Soon<void> {
    if (!written) return undefined;
    if (this.#mirror) return this.#mirror.push(id, written, extras);
    return written === 'renewed' ? undefined : this.#flush(table);
  }

  #flush({ host }: SessionTable): Promise<void> {
    const { saveWaitMs } = this.#setup;
    return host.waits.spread(saveWaitMs);
  }

  #catchUp({ host }: SessionTable): Promise<void> {
    return host.waits.catchUpBriefly(...this.#setup.missWait);
  }

  async #caughtUp(): Promise<SessionTable> {
    const table = await this.#whenCurrent((opened) => opened);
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
