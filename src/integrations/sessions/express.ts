import type { ServerResponse } from 'node:http';
import type expressSession from 'express-session';
import type { Session, SessionData } from 'express-session';
import { loadDependency } from '../../base/dependency.js';
import { andThen, type Soon } from '../../base/soon.js';
import type { Baseline } from '../../tables/sessions/calls.js';
import type { SessionPattern } from '../../tables/sessions/json.js';
import { answer, type Callback } from './callback.js';
import type { SessionStoreOptions } from './options.js';
import requireExpressSession from './require-express-session.cjs';
import { Sessions } from './sessions.js';

export type { SessionPattern } from '../../tables/sessions/json.js';
export type { SessionStoreOptions };

const Store: typeof expressSession.Store = loadDependency<typeof expressSession>(
  'express-session',
  'express-session',
  requireExpressSession,
).Store;

type Request = Parameters<expressSession.Store['createSession']>[0];

interface RequestBaseline extends Baseline {
  /** The last save, until the peers have it. */
  saving?: Promise<void>;
}

/**
 * express-session sends the headers while the store is still saving, and a browser follows a redirect as soon as it has
 * those. Corking the socket keeps them here until the next node can know of the change.
 */
function holdResponse(session: object, until: Promise<void>): void {
  const socket = (session as { req?: { res?: ServerResponse } } | null)?.req?.res?.socket;
  if (typeof socket?.cork !== 'function') return;
  socket.cork();
  // After the store's callback, so that the whole response leaves in one write.
  const release = (): unknown => setImmediate(() => socket.uncork());
  until.then(release, release);
}

/** A store for express-session. Called without a callback, each method returns a promise. */
export class SessionStore extends Store {
  readonly #sessions: Sessions;
  /** By the object that `get` returned, and by the session that was made of it. */
  readonly #baselines = new WeakMap<object, RequestBaseline>();

  constructor(options: SessionStoreOptions) {
    super();
    this.#sessions = new Sessions(options, { format: 'cookie', takesCallbacks: true, touches: true });
  }

  /** The session, unless it has expired or was logged out. It waits for this node to catch up. */
  get(id: string): Promise<SessionData | null>;
  get(id: string, callback: Callback<SessionData | null>): void;
  get(id: string, callback?: Callback<SessionData | null>): unknown {
    const baseline = { id };
    return answer(this.#sessions, callback, () =>
      andThen(this.#sessions.load(baseline), (session) => {
        if (!session) return null;
        this.#baselines.set(session, baseline);
        return session as unknown as SessionData;
      }),
    );
  }

  /** If the request changed nothing, it only renews. Does nothing to a session that was logged out. */
  set(id: string, session: SessionData): Promise<void>;
  set(id: string, session: SessionData, callback?: Callback): void;
  set(id: string, session: SessionData, callback?: Callback): unknown {
    return answer(this.#sessions, callback, () => {
      const baseline = this.#baselineOf(id, session);
      const saving = this.#sessions.save(baseline, session);
      this.#baselines.set(session, baseline);
      return this.#afterSave(baseline, session, saving);
    });
  }

  /** Renews the session, or cuts its lifetime, as its cookie says. Never creates one, or changes its other fields. */
  override touch(id: string, session: SessionData): Promise<void>;
  override touch(id: string, session: SessionData, callback?: Callback): void;
  override touch(id: string, session: SessionData, callback?: Callback): unknown {
    const baseline = this.#baselineOf(id, session);
    const work = (): Soon<void> => this.#afterSave(baseline, session, this.#sessions.touch(baseline, session));
    // Answered at once, express-session ends the response in one write and not two.
    return answer(this.#sessions, callback, work, true);
  }

  /** For good: no later save or touch of this id is taken, on any node. */
  destroy(id: string): Promise<void>;
  destroy(id: string, callback?: Callback): void;
  destroy(id: string, callback?: Callback): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.destroy(id));
  }

  /** Logs out every session that matches. Resolves to their number. */
  destroyWhere(pattern: SessionPattern<SessionData>): Promise<number> {
    return this.#sessions.destroyWhere(pattern);
  }

  /** Every live session, with its `id`. */
  override all(): Promise<(SessionData & { id: string })[]>;
  override all(callback: Callback<(SessionData & { id: string })[]>): void;
  override all(callback?: Callback<never>): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.all() as Promise<never>);
  }

  /** The id of every live session. Each is a credential, so keep them out of logs. */
  ids(): Promise<string[]>;
  ids(callback: Callback<string[]>): void;
  ids(callback?: Callback<string[]>): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.ids());
  }

  /** The number of live sessions. */
  override length(): Promise<number>;
  override length(callback: Callback<number>): void;
  override length(callback?: Callback<number>): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.length());
  }

  /** Logs out every session. */
  override clear(): Promise<void>;
  override clear(callback?: Callback): void;
  override clear(callback?: Callback): unknown {
    return answer(this.#sessions, callback, () => this.#sessions.clear());
  }

  /** express-session calls it with what `get` gave. The store then knows what that request changes. */
  override createSession(request: Request, data: SessionData): Session & SessionData {
    const session = super.createSession(request, data);
    const baseline = this.#baselines.get(data);
    if (baseline) this.#baselines.set(session, baseline);
    return session;
  }

  #baselineOf(id: string, session: object): RequestBaseline {
    const baseline = this.#baselines.get(session);
    return baseline && baseline.id === id ? baseline : { id };
  }

  /** A request that called `save()` without waiting ends with a touch, which waits in its place. */
  #afterSave(baseline: RequestBaseline, session: object, saving: Soon<void>): Soon<void> {
    if (saving) {
      baseline.saving = saving;
      const forget = (): void => {
        if (baseline.saving === saving) baseline.saving = undefined;
      };
      saving.then(forget, forget);
    }
    if (baseline.saving) holdResponse(session, baseline.saving);
    return baseline.saving;
  }
}
