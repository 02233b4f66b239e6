import type { SessionPattern } from '../../tables/sessions/json.js';
import type { Sessions } from './sessions.js';

/** The calls on many sessions at once, for the frameworks whose own store interface has none. */
export class SessionList<Session> {
  readonly #sessions: Sessions;

  /** @internal */
  constructor(sessions: Sessions) {
    this.#sessions = sessions;
  }

  /** Logs out every session that matches. Resolves to their number. */
  destroyWhere(pattern: SessionPattern<Session>): Promise<number> {
    return this.#sessions.destroyWhere(pattern);
  }

  /** Every live session, with its `id`. */
  all(): Promise<(Session & { id: string })[]> {
    return this.#sessions.all() as Promise<(Session & { id: string })[]>;
  }

  /** The id of every live session. Each is a credential, so keep them out of logs. */
  ids(): Promise<string[]> {
    return this.#sessions.ids();
  }

  /** The number of live sessions. */
  length(): Promise<number> {
    return this.#sessions.length();
  }

  /** Logs out every session. */
  clear(): Promise<void> {
    return this.#sessions.clear();
  }
}
