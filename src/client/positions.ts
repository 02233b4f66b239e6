import type { Log } from '../base/log.js';
import { DEFAULT_SETTINGS } from '../base/settings.js';
import type { Message } from '../codec/messages.js';
import type { Opened } from '../gateway/protocol.js';

const MAX_POSITIONS = 8;

/** How far the members had got that answered a client. Its next member catches up as far, so it reads its own writes. */
export class Positions {
  readonly #log: Log;
  /** By origin, the last at the end. */
  readonly #stamps = new Map<number, number>();
  /** Since when every member has lacked a position, by the monotonic clock. */
  #behindSince: number | undefined;

  constructor(log: Log) {
    this.#log = log;
  }

  list(): Message<'results'>['held'] {
    return Array.from(this.#stamps, ([origin, stamp]) => ({ origin, stamp }));
  }

  raise(held: Message<'results'>['held']): void {
    const stamps = this.#stamps;
    for (const { origin, stamp } of held) {
      if (stamp <= (stamps.get(origin) ?? 0)) continue;
      stamps.delete(origin);
      stamps.set(origin, stamp);
      if (stamps.size > MAX_POSITIONS) stamps.delete(stamps.keys().next().value as number);
    }
  }

  /** Throws for a member that may yet get this client's writes, for as long as a node waits for one that outlived it. */
  check(lack: Opened['lack']): void {
    const now = performance.now();
    this.#behindSince ??= now;
    if (lack === 'behind' && now - this.#behindSince < DEFAULT_SETTINGS.awaitMembersMs)
      throw new Error('It lacks writes that this client was answered for.');
    this.#behindSince = undefined;
    if (!lack) return;
    this.#stamps.clear();
    this.#log.warn('No member has all the writes that this client was answered for. It goes on without them');
  }
}
