import type { SessionStore as FastifyStore } from '@fastify/session';
import type { Session } from 'fastify';
import { checkVersion } from '../../base/dependency.js';
import { andThen } from '../../base/soon.js';
import type { Baseline } from '../../tables/sessions/calls.js';
import { answer, type Callback } from './callback.js';
import { SessionList } from './list.js';
import type { SessionStoreOptions } from './options.js';
import { Sessions } from './sessions.js';

export type { SessionPattern } from '../../tables/sessions/json.js';
export type { SessionStoreOptions };

const BASELINE = Symbol('tablemesh.baseline');

/**
 * The plugin saves another object than the one that it loaded, and does not tell the store which request either is for.
 * It does spread `cookie.toJSON()` into options that the session keeps, so a symbol there comes back with the save,
 * unseen by the app and by JSON.
 */
function attachBaseline(cookie: unknown, baseline: Baseline): void {
  if (typeof cookie !== 'object' || cookie === null) return;
  Object.defineProperty(cookie, 'toJSON', { value: () => ({ ...cookie, [BASELINE]: baseline }), configurable: true });
}

function attachedBaseline(session: unknown): Baseline | undefined {
  const holder: Record<symbol, { [BASELINE]?: Baseline } | undefined> = Object(session);
  for (const key of Object.getOwnPropertySymbols(holder)) {
    const baseline = holder[key]?.[BASELINE];
    if (baseline) return baseline;
  }
  return undefined;
}

/** A store for `@fastify/session`. Called without a callback, each method returns a promise. */
export class SessionStore extends SessionList<Session> implements FastifyStore {
  readonly #sessions: Sessions;
  /** Of the sessions that were read or saved by hand, and those that are new. */
  readonly #baselines = new WeakMap<object, Baseline>();

  constructor(options: SessionStoreOptions) {
    checkVersion('fastify-session', 'fastify', '@fastify/session');
    const sessions = new Sessions(options, { format: 'cookie', takesCallbacks: true, touches: false });
    super(sessions);
    this.#sessions = sessions;
  }

  /** The session, unless it has expired or was logged out. It waits for this node to catch up. */
  get(id: string): Promise<Session | null>;
  get(id: string, callback: Callback<Session | null>): void;
  get(id: string, callback?: Callback<Session | null>): unknown {
    const baseline = { id };
    return answer(this.#sessions, callback, () =>
      andThen(this.#sessions.load(baseline), (session) => {
        if (!session) return null;
        attachBaseline(session.cookie, baseline);
        this.#baselines.set(session, baseline);
        return session as unknown as Session;
      }),
    );
  }

  /** If the request changed nothing, it only renews. Does nothing after a logout. */
  set(id: string, session: Session): Promise<void>;
  set(id: string, session: Session, callback: Callback): void;
  set(id: string, session: Session, callback?: Callback): unknown {
    const sessions = this.#sessions;
    return answer(sessions, callback, () => {
      const known = this.#baselines.get(session) ?? attachedBaseline(session);
      if (known && known.id === id) return sessions.save(known, session);
      const baseline = { id };
      return andThen(sessions.has(id), (isHeld) => {
        // Should the baseline not come back, a request that changed nothing must still overwrite nothing.
        const unchanged = isHeld && (session as { isModified?(): boolean } | null)?.isModified?.() === false;
        if (unchanged) return sessions.touch(baseline, session);
        const saving = sessions.save(baseline, session);
        this.#baselines.set(session, baseline);
        return saving;
      });
    });
  }

  /** For good: no later save of this id is taken, on any node. */
  destroy(id: string): Promise<void>;
  destroy(id: string, callback: Callback): void;
  destroy(id: string, callback?: Callback): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.destroy(id));
  }
}
