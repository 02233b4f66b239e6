import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../../base/error.js';
import { andThen, isPromise, type Soon } from '../../base/soon.js';
import type { WaitOptions } from '../../base/wait.js';
import { readyHost, type StoreHost, storeHostOf } from '../../client/store-options.js';
import type { Baseline, SessionCalls, Written } from '../../tables/sessions/calls.js';
import type { FormatName } from '../../tables/sessions/expiry.js';
import { compileSessionPattern, fieldsOfSession, type SessionRecord } from '../../tables/sessions/json.js';
import { type Extras, Fallback } from './fallback.js';
import { Mirror } from './mirror.js';
import { type SessionSetup, type SessionStoreOptions, setUpSessions } from './options.js';

/** How one framework differs from the others. */
export interface Framework {
  readonly format: FormatName;
  /** Its stores answer by a callback, and not by a promise. */
  readonly takesCallbacks: boolean;
  /** Its stores renew a session without saving it, so the date in a cookie that they hold may have passed. */
  readonly touches: boolean;
}

const SESSIONS_PER_TURN = 500;
/** Over all sessions, where each pass finds those that moved to a new id during the last. */
const MAX_PASSES = 4;
const NO_EXTRAS: Extras = {};

/** What the three session stores share: the table, and the waits for the node and its peers around it. */
export class Sessions {
  readonly #setup: SessionSetup;
  readonly #framework: Framework;
  readonly #readyWait: WaitOptions | undefined;
  /** These two are set once the node is first ready. */
  #host!: StoreHost;
  #opened: SessionCalls | undefined;
  #mirror: Mirror | undefined;

  constructor(options: SessionStoreOptions, framework: Framework) {
    this.#setup = setUpSessions(options, framework.format);
    this.#framework = framework;
    const timeoutMs = this.#setup.readyTimeoutMs;
    this.#readyWait = timeoutMs === undefined ? undefined : { timeoutMs };
  }

  /** A copy that the caller may change. Fills in `baseline`. */
  load(baseline: Baseline, extras = NO_EXTRAS): Soon<SessionRecord | null | undefined> {
    const load = (): Soon<SessionRecord | null | undefined> => this.#whenCurrent((table) => table.load(baseline));
    if (this.#setup.fallback) return this.#refresh(baseline.id, extras).then(load);
    return andThen(load(), (session) => (session === undefined ? this.#catchUp().then(load) : session));
  }

  /** Does nothing to a session that was logged out. Moves `baseline` on. */
  save(baseline: Baseline, session: unknown, extras = NO_EXTRAS): Soon<void> {
    const fields = fieldsOfSession(baseline.id, session);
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
    return this.#whenCurrent((table) => andThen(table.end(id), (written) => this.#spread(id, written, extras)));
  }

  has(id: string): Soon<boolean> {
    return this.#whenCurrent((table) => andThen(table.state(id), ({ version }) => version !== undefined));
  }

  async ids(): Promise<string[]> {
    return (await this.#caughtUp()).ids();
  }

  async length(): Promise<number> {
    return (await this.#caughtUp()).size();
  }

  async all(): Promise<(SessionRecord & { id: string })[]> {
    const sessions: (SessionRecord & { id: string })[] = [];
    await this.#visit(await this.#caughtUp(), (id, session) => void sessions.push({ ...session, id }));
    return sessions;
  }

  async destroyWhere(pattern: unknown): Promise<number> {
    const matches = compileSessionPattern(pattern);
    const ended: string[] = [];
    const table = await this.#caughtUp();
    const visit = (id: string, session: SessionRecord): Soon<Written> => {
      if (!matches(session, id)) return undefined;
      ended.push(id);
      return table.end(id);
    };
    await this.#visit(table, visit);
    await this.#flush();
    const fallback = this.#mirror?.fallback;
    if (!fallback) return ended.length;

    try {
      await inTurns(await fallback.all(), async ([id, session]) => {
        const [held, { isDestroyed }] = await Promise.all([table.peek(id), table.state(id)]);
        // Either copy may be the newer, and the one here may have been adopted since the pass above.
        if (!isDestroyed) await (visit(id, session) ?? (held && visit(id, held)));
      });
    } finally {
      await inTurns(ended, (id) => fallback.destroy(id));
    }
    await this.#flush();
    return ended.length;
  }

  /** A floor would not do: the next touch from a node that had not heard of it would be stamped above it. */
  async clear(): Promise<void> {
    await this.destroyWhere(() => true);
  }

  /** For a failure that has no callback to go to. */
  report(error: unknown): void {
    const log = this.#setup.node && storeHostOf(this.#setup.node).log;
    if (log) log.warn('A session call failed', { code: codeOf(error), reason: messageOf(error) });
    else process.emitWarning(messageOf(error));
  }

  /** Every call comes through here, since a copy that was current is not after a stall. */
  #whenCurrent<Result>(run: (table: SessionCalls) => Soon<Result>): Soon<Result> {
    const table = this.#opened;
    if (table) {
      const waiting = this.#host.waits.current(this.#readyWait);
      return waiting ? waiting.then(() => run(table)) : run(table);
    }
    return readyHost('SessionStore', this.#setup.node, this.#setup.readyTimeoutMs).then((host) =>
      run(this.#opened ?? this.#open(host)),
    );
  }

  #open(host: StoreHost): SessionCalls {
    const { takesCallbacks, touches } = this.#framework;
    const { fallback, terms } = this.#setup;
    const table = host.sessions(terms);
    this.#host = host;
    this.#mirror = fallback && new Mirror(table, new Fallback(fallback, takesCallbacks), touches, () => this.#flush());
    this.#opened = table;
    return table;
  }

  async #refresh(id: string, extras: Extras): Promise<void> {
    const { isDestroyed, version } = await this.#whenCurrent((table) => table.state(id));
    if (isDestroyed) return;
    if (version === undefined) await this.#catchUp();
    await this.#mirror?.refresh(id, extras);
  }

  /** A request's writes keep their order, whatever each has to wait for. */
  #write(baseline: Baseline, extras: Extras, write: (table: SessionCalls) => Soon<Written>): Soon<void> {
    const { id, queued } = baseline;
    const run = (): Soon<Written> =>
      this.#whenCurrent((table) =>
        this.#mirror ? this.#mirror.pull(id, extras).then(() => write(table)) : write(table),
      );
    const turn = queued ? queued.then(run, run) : run();
    if (!isPromise(turn)) return this.#spread(id, turn, extras);
    baseline.queued = turn;
    return turn
      .finally(() => {
        if (baseline.queued === turn) baseline.queued = undefined;
      })
      .then((written) => this.#spread(id, written, extras));
  }

  /** Waits until the peers, and the old store, have what was written. */
  #spread(id: string, written: Written, extras: Extras): Soon<void> {
    if (!written) return undefined;
    if (this.#mirror) return this.#mirror.push(id, written, extras);
    return written === 'renewed' ? undefined : this.#flush();
  }

  #flush(): Promise<void> {
    return this.#host.waits.spread(this.#setup.terms.saveWaitMs);
  }

  #catchUp(): Promise<void> {
    return this.#host.waits.catchUpBriefly(...this.#setup.missWait);
  }

  async #caughtUp(): Promise<SessionCalls> {
    const table = await this.#whenCurrent((opened) => opened);
    await this.#catchUp();
    return table;
  }

  async #visit(table: SessionCalls, visit: (id: string, session: SessionRecord) => Soon<Written>): Promise<void> {
    const visited = new Set<string>();
    for (let pass = 1; pass <= MAX_PASSES; pass++) {
      const ids = (await table.ids()).filter((id) => !visited.has(id));
      if (ids.length === 0) return;
      await inTurns(ids, (id) => {
        visited.add(id);
        return andThen(table.peek(id), (session) => session && visit(id, session));
      });
    }
  }
}

/** Gives way to requests between two runs of items. */
async function inTurns<Item>(items: readonly Item[], visit: (item: Item) => unknown): Promise<void> {
  for (let at = 0; at < items.length; at += SESSIONS_PER_TURN) {
    if (at > 0) await nextTurn();
    await Promise.all(items.slice(at, at + SESSIONS_PER_TURN).map(visit));
  }
}
