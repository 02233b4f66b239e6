import type { SessionStore as FastifyStore } from '@fastify/session';
import type { Session } from 'fastify';
import { checkVersion } from '../../base/dependency.js';
import { andThen, type Soon } from '../../base/soon.js';
import type { Baseline } from '../../tables/sessions/calls.js';
import { GENERATION } from '../../tables/sessions/identity.js';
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

function generationOf(id: string, session: unknown): unknown {
  return (session as { [GENERATION]?: { generation?: unknown } } | null)?.[GENERATION]?.generation ?? id;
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
    return answer(this.#sessions, callback, () => this.#save(id, session));
  }

  /** The plugin's save of a session that it has loaded. As `set`, but it fails with `ENOENT` if that was regenerated since. */
  compareAndSet(id: string, generation: string, session: Session): Promise<void>;
  compareAndSet(id: string, generation: string, session: Session, callback: Callback): void;
  compareAndSet(id: string, generation: string, session: Session, callback?: Callback): unknown {
    return answer(this.#sessions, callback, () =>
      andThen(this.#sessions.load({ id }), (held) => {
        // One that expired or was evicted under its request is still saved, and one that was logged out never is.
        if (held ? generationOf(id, held) === generation : this.#baselineOf(id, session))
          return this.#save(id, session);
        throw Object.assign(new Error('The session has ended, or was regenerated.'), { code: 'ENOENT' });
      }),
    );
  }

  /** For good: no later save of this id is taken, on any node. */
  destroy(id: string): Promise<void>;
  destroy(id: string, callback: Callback): void;
  destroy(id: string, callback?: Callback): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.destroy(id));
  }

  #baselineOf(id: string, session: Session): Baseline | undefined {
    const baseline = this.#baselines.get(session) ?? attachedBaseline(session);
    return baseline?.id === id ? baseline : undefined;
  }

  #save(id: string, session: Session): Soon<void> {
    const sessions = this.#sessions;
    const known = this.#baselineOf(id, session);
    if (known) return sessions.save(known, session);
    const baseline = { id };
    return andThen(sessions.has(id), (isHeld) => {
      // Should the baseline not come back, a request that changed nothing must still overwrite nothing.
      const unchanged = isHeld && (session as { isModified?(): boolean } | null)?.isModified?.() === false;
      if (unchanged) return sessions.touch(baseline, session);
      const saving = sessions.save(baseline, session);
      this.#baselines.set(session, baseline);
      return saving;
    });
  }
}
