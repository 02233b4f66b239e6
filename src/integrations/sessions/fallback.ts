import { codeOf } from '../../base/error.js';
import { invalidOption, type Rule, rule } from '../../base/options.js';
import { DEFAULT_TIMEOUT_MS, wait } from '../../base/wait.js';
import type { SessionRecord } from '../../tables/sessions/json.js';

/** The store that an app used before, as its framework takes it. */
export interface FallbackStore {
  get(id: string, ...rest: never[]): unknown;
  set(id: string, ...rest: never[]): unknown;
  destroy(id: string, ...rest: never[]): unknown;
}

type Method = (...values: unknown[]) => unknown;

export const FALLBACK: Rule = rule('a session store, with get, set and destroy', (value) =>
  (['get', 'set', 'destroy'] as const).every((name) => typeof (value as FallbackStore | null)?.[name] === 'function'),
);

/** What koa-session passes to its store besides the id and the session. The other frameworks pass nothing. */
export interface Extras {
  readonly maxAge?: number | 'session';
  readonly call?: object;
}

/** A store of Express or Fastify takes the lifetime from the live cookie, and stores what that gives as JSON. */
function withLiveCookie(session: SessionRecord, leftMs: number): SessionRecord {
  const cookie = Object.assign({}, session.cookie, { expires: new Date(Date.now() + leftMs), maxAge: leftMs });
  return { ...session, cookie: Object.defineProperty(cookie, 'toJSON', { value: () => session.cookie }) };
}

/** Calls the old store in its framework's manner. What it fails with is passed on as it is. */
export class Fallback {
  readonly #store: Record<string, Method | undefined>;
  readonly #takesCallbacks: boolean;

  constructor(store: FallbackStore, takesCallbacks: boolean) {
    this.#store = store as never;
    this.#takesCallbacks = takesCallbacks;
  }

  get canTouch(): boolean {
    return typeof this.#store.touch === 'function';
  }

  async get(id: string, { maxAge, call }: Extras): Promise<SessionRecord | undefined> {
    const rest = this.#takesCallbacks ? [] : [maxAge, call ?? {}];
    try {
      return ((await this.#call('get', id, ...rest)) as SessionRecord | null) ?? undefined;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined; // how a store of files says that it has none
      throw error;
    }
  }

  /** The session is to last for `leftMs` there. */
  async set(id: string, session: SessionRecord, leftMs: number, { call }: Extras): Promise<void> {
    if (this.#takesCallbacks) await this.#call('set', id, withLiveCookie(session, leftMs));
    else await this.#call('set', id, session, leftMs, { ...call, changed: true });
  }

  async touch(id: string, session: SessionRecord, leftMs: number): Promise<void> {
    await this.#call('touch', id, withLiveCookie(session, leftMs));
  }

  async destroy(id: string, { call }: Extras = {}): Promise<void> {
    await this.#call('destroy', id, ...(this.#takesCallbacks ? [] : [call ?? {}]));
  }

  /** Each session with its id. A store gives either an array of sessions that hold theirs, or an object by id. */
  async all(): Promise<[string, SessionRecord][]> {
    const all = this.#store.all ? ((await this.#call('all')) ?? []) : undefined;
    const pairs = Array.isArray(all) ? all.map((session) => [session?.id, session]) : all && Object.entries(all);
    if (pairs?.every(([id]) => typeof id === 'string')) return pairs as [string, SessionRecord][];
    throw invalidOption(
      'The sessions that are held here were logged out, but the fallback store has no all() that gives ids. End those in the old store yourself.',
    );
  }

  #call(name: string, ...values: unknown[]): Promise<unknown> {
    const advice = (): string => 'Check the old store, or remove the fallback option.';
    return wait(
      `The fallback store's ${name}`,
      { timeoutMs: DEFAULT_TIMEOUT_MS },
      (resolve, reject) => {
        const callback = (error: unknown, result: unknown): void => (error ? reject(error) : resolve(result));
        const call = async (): Promise<unknown> =>
          this.#store[name]?.(...values, ...(this.#takesCallbacks ? [callback] : []));
        call().then(this.#takesCallbacks ? undefined : resolve, reject);
        return undefined;
      },
      advice,
    );
  }
}
