import { TablemeshError } from '../../base/error.js';
import type { Runtime } from '../../base/runtime.js';
import type { Key } from '../../codec/entry.js';
import type { SessionTerms } from './calls.js';
import { Census } from './census.js';
import type { SessionRows } from './rows.js';

type Problem = `sessions: ${string}`;

export interface BoundsHost {
  readonly runtime: Runtime;
  readonly problems: { add(list: () => Problem[]): unknown };
  shared<State>(key: string, make: () => State): State;
}

/** Each new session does this much of the work, so that none of them takes long after a join or a partition. */
const SORTS_PER_SESSION = 256;
const EVICTIONS_PER_SESSION = 64;

/** How long `health()` tells of a bound that was met. */
const REPORT_MS = 60_000;

/** Keeps a store's sessions within `maxEmpty` and `max`. The node that makes a session makes the room for it. */
export class Bounds {
  readonly #host: BoundsHost;
  readonly #terms: SessionTerms;
  readonly #sessions: SessionRows;
  #census: Census | undefined;

  constructor(host: BoundsHost, terms: SessionTerms, sessions: SessionRows) {
    this.#host = host;
    this.#terms = terms;
    this.#sessions = sessions;
  }

  /** Before a new session is written. Throws if there is no room. */
  makeRoom(isEmpty: boolean): void {
    const { max, maxEmpty, identity, table } = this.#terms;
    const { store } = this.#sessions.rows;
    if (store.rows.size < Math.min(max, maxEmpty)) return;
    this.#census ??= this.#host.shared(
      `census of ${JSON.stringify([table, identity])}`,
      () => new Census(this.#sessions),
    );
    const census = this.#census;
    const { unused, empty, anonymous } = census;
    census.sort(SORTS_PER_SESSION);

    for (let left = EVICTIONS_PER_SESSION; left > 0 && unused.size + empty.size + Number(isEmpty) > maxEmpty; left--) {
      this.#evict((unused.take() ?? empty.take()) as Key);
      this.#report(
        `is at maxEmpty (${maxEmpty}), and evicts sessions that hold only a cookie. Set saveUninitialized: false.`,
      );
    }
    const isFull = (): boolean => store.rows.size >= max && store.size >= max;
    for (let left = EVICTIONS_PER_SESSION; left > 0 && isFull(); left--) {
      while (anonymous.size === 0 && census.sort(SORTS_PER_SESSION));
      const id = anonymous.take();
      if (id === undefined) this.#refuse();
      this.#evict(id);
      this.#report(`is at max (${max}), and evicts sessions that have no identity. Raise max.`);
    }
  }

  #evict(id: Key): void {
    this.#sessions.evict(id);
    this.#sessions.rows.store.counts.evictions++;
  }

  #refuse(): never {
    const { max, table } = this.#terms;
    this.#sessions.rows.store.counts.refusals++;
    this.#report(`is at max (${max}), and refuses new sessions, since each that it holds has an identity. Raise max.`);
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `Cannot store a new session: ${table} is at max (${max}), and each session in it has an identity. Raise max.`,
    );
  }

  #report(what: string): void {
    const { runtime, problems, shared } = this.#host;
    // When each problem last occurred, by the monotonic clock.
    const met = shared('bounds of sessions', () => new Map<Problem, number>());
    const recent = (): Problem[] => [...met].filter(([, at]) => runtime.monotonic() - at < REPORT_MS).map(([it]) => it);
    if (met.size === 0) problems.add(recent);
    met.set(`sessions: ${this.#terms.table} ${what}`, runtime.monotonic());
  }
}
