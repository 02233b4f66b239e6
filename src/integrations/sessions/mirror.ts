import type { SessionCalls, Written } from '../../tables/sessions/calls.js';
import type { Extras, Fallback } from './fallback.js';

/** Past this many writes of one call, the request that changed the session meanwhile is left to write it. */
const MAX_WRITES = 3;

/**
 * Keeps the sessions here and in the fallback store in step, while processes on either serve the same users. A session
 * records the last change that the old store took. Whatever differs there after that, a process on the old store did.
 */
export class Mirror {
  readonly fallback: Fallback;
  readonly #table: SessionCalls;
  /** The framework renews a session without saving it. */
  readonly #touches: boolean;
  readonly #flush: () => Promise<void>;

  constructor(table: SessionCalls, fallback: Fallback, touches: boolean, flush: () => Promise<void>) {
    this.fallback = fallback;
    this.#table = table;
    this.#touches = touches;
    this.#flush = flush;
  }

  /** Before a read: brings each store up to date with the other. */
  async refresh(id: string, extras: Extras): Promise<void> {
    const table = this.#table;
    const { isDestroyed, version } = await table.state(id);
    if (isDestroyed) return;
    if (version === undefined) {
      const session = await this.fallback.get(id, extras);
      if (session && (await table.adopt(id, session, this.#touches))) await this.#flush();
      return;
    }
    await this.pull(id, extras);
    const held = await table.state(id);
    if (held.version !== undefined && !held.isMirrored) await this.#copy(id, extras);
  }

  /** Before a write: takes over a logout or a change that a process on the old store made. */
  async pull(id: string, extras: Extras): Promise<void> {
    const table = this.#table;
    const { version, wasMirrored, isMirrored } = await table.state(id);
    if (version === undefined || !wasMirrored) return;
    const session = await this.fallback.get(id, extras);
    // The answer may be older than a change that was on its way there.
    const written = session
      ? isMirrored && (await table.follow(id, session, version))
      : (await table.state(id)).version !== undefined && (await table.end(id));
    if (written) await this.#flush();
  }

  /** After a write: waits until the peers and the old store have it. */
  async push(id: string, written: Written, extras: Extras): Promise<void> {
    // The peers come first, or one might find the change in the old store and take it for another process's.
    if (written !== 'renewed') await this.#flush();
    if (written === 'renewed' && this.#touches && this.fallback.canTouch) {
      const copy = await this.#table.copy(id);
      if (copy) await this.fallback.touch(id, copy.session, copy.leftMs);
    } else {
      await this.#copy(id, extras);
    }
  }

  /** The writes of two nodes may reach the old store in either order, so it writes again if the session has moved on. */
  async #copy(id: string, extras: Extras): Promise<void> {
    const table = this.#table;
    for (let writes = 0, copy = await table.copy(id); copy; writes++, copy = await table.copy(id)) {
      if (writes === MAX_WRITES) return;
      await this.fallback.set(id, copy.session, copy.leftMs, extras);
      const marked = await table.markMirrored(id, copy.version);
      if (marked !== 'outdated') return marked && this.#flush();
    }
    await this.fallback.destroy(id, extras);
  }
}
