import type { Baseline } from '../../tables/sessions/calls.js';
import type { SessionRecord } from '../../tables/sessions/json.js';
import { SessionList } from './list.js';
import type { SessionStoreOptions } from './options.js';
import { Sessions } from './sessions.js';

export type { SessionPattern } from '../../tables/sessions/json.js';
export type { SessionStoreOptions };

/** What koa-session passes with each call. `ctx` tells one request from another. */
interface Call {
  ctx?: object;
}

/** A store for koa-session. */
export class SessionStore extends SessionList<SessionRecord> {
  readonly #sessions: Sessions;
  /** By the request's context, or outside a request by the object that `get` returned. */
  readonly #baselines = new WeakMap<object, Baseline>();

  constructor(options: SessionStoreOptions) {
    const sessions = new Sessions(options, { format: 'koa', takesCallbacks: false, touches: false });
    super(sessions);
    this.#sessions = sessions;
  }

  /** The session, unless it has expired or was logged out. It waits for this node to catch up. */
  async get(id: string, maxAge?: number | 'session', call?: Call): Promise<SessionRecord | undefined> {
    const baseline = { id };
    const session = await this.#sessions.load(baseline, { maxAge, call });
    if (!session) return undefined;
    this.#baselines.set(call?.ctx ?? session, baseline);
    // koa-session has no touch, and a cookie that lasts until the browser closes must not lose its session in use.
    if (call?.ctx && session._session) await this.#sessions.touch(baseline, session, { maxAge, call });
    return session;
  }

  /** If the request changed nothing, it only renews. Does nothing after a logout. */
  async set(id: string, session: SessionRecord, maxAge?: number | 'session', call?: Call): Promise<void> {
    const owner = call?.ctx ?? session;
    const known = this.#baselines.get(owner);
    const baseline = known && known.id === id ? known : { id };
    const saving = this.#sessions.save(baseline, session, { maxAge, call });
    this.#baselines.set(owner, baseline);
    await saving;
  }

  /** For good: no later save of this id is taken, on any node. */
  async destroy(id: string, call?: Call): Promise<void> {
    await this.#sessions.destroy(id, { call });
  }
}
