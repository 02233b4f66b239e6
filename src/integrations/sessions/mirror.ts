import { byWrite, type Folded, lastChange, MIRRORED } from '../../tables/sessions/fold.js';
import { isMirrored } from '../../tables/sessions/rows.js';
import type { Extras, Fallback } from './fallback.js';
import type { SessionRecord } from './json.js';
import type { Baseline, SessionTable, Written } from './table.js';

/** Past this many writes of one call, the request that changed the session meanwhile is left to write it. */
const MAX_WRITES = 3;

function isSameVersion(one: Folded, other: Folded): boolean {
  return byWrite(lastChange(one.versions.values()), lastChange(other.versions.values())) === 0;
}

/**
 * Keeps the sessions here and in the fallback store in step, while processes on either serve the same users. A session
 * records the last change that the old store took. Whatever differs there after that, a process on the old store did.
 */
export class Mirror {
  readonly fallback: Fallback;
  readonly #table: SessionTable;
  /** The framework renews a session without saving it. */
  readonly #touches: boolean;
  readonly #flush: () => Promise<void>;

  constructor(table: SessionTable, fallback: Fallback, touches: boolean, flush: () => Promise<void>) {
    this.fallback = fallback;
    this.#table = table;
    this.#touches = touches;
    this.#flush = flush;
  }

  /** Before a read: brings each store up to date with the other. */
  async refresh(id: string, extras: Extras): Promise<void> {
    const table = this.#table;
    if (table.sessions.isDestroyed(id)) return;
    if (!table.sessions.entries(id)) {
      const session = await this.fallback.get(id, extras);
      if (session && table.adopt(id, session, this.#touches)) await this.#flush();
      return;
    }
    await this.pull(id, extras);
    const held = table.sessions.read(id);
    if (held && !isMirrored(held)) await this.#copy(id, extras);
  }

  /** Before a write: takes over a logout or a change that a process on the old store made. */
  async pull(id: string, extras: Extras): Promise<void> {
    const table = this.#table;
    const before = table.sessions.read(id);
    if (!before?.versions.has(MIRRORED)) return;
    const session = await this.fallback.get(id, extras);
    const held = table.sessions.read(id);
    if (!held) return;
    if (session) {
      // The answer may be older than a change that was on its way there.
      if (!isMirrored(before) || !isSameVersion(before, held) || !table.follow(id, session)) return;
      table.sessions.markMirrored(id);
    } else {
      table.end(id);
    }
    await this.#flush();
  }

  /** After a write: waits until the peers and the old store have it. */
  async push(id: string, written: Written, extras: Extras): Promise<void> {
    // The peers come first, or one might find the change in the old store and take it for another process's.
    if (written !== 'renewed') await this.#flush();
    if (written === 'renewed' && this.#touches && this.fallback.canTouch) {
      const copy = this.#read(id);
      if (copy) await this.fallback.touch(id, ...copy);
    } else {
      await this.#copy(id, extras);
    }
  }

  /** The writes of two nodes may reach the old store in either order, so it writes again if the session has moved on. */
  async #copy(id: string, extras: Extras): Promise<void> {
    const { sessions } = this.#table;
    for (let writes = 0; !sessions.isDestroyed(id); writes++) {
      const [sent, copy] = [sessions.read(id), this.#read(id)];
      if (!sent || !copy) break;
      if (writes === MAX_WRITES) return;
      await this.fallback.set(id, ...copy, extras);
      const held = sessions.read(id);
      if (held && isSameVersion(sent, held)) {
        if (sessions.markMirrored(id)) await this.#flush();
        return;
      }
    }
    await this.fallback.destroy(id, extras);
  }

  #read(id: string): [session: SessionRecord, leftMs: number] | undefined {
    const baseline: Baseline = { id };
    const session = this.#table.read(baseline, false);
    const { deadline, takenAt = 0 } = baseline;
    return session && [session, deadline ? Math.max(1, Math.ceil(deadline - takenAt)) : this.#table.ttlMs];
  }
}
