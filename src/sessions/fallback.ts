import { codeOf } from '../base/error.js';
import { invalidOption, type Rule, rule } from '../base/options.js';
import { DEFAULT_TIMEOUT_MS, wait } from '../base/wait.js';
import type { SessionRecord } from './json.js';

/** The store that an app used before, as its framework takes it. */
export interface FallbackStore {
  get(id: string, ...rest: never[]): unknown;
  destroy(id: string, ...rest: never[]): unknown;
}

type Method = (...values: unknown[]) => unknown;

export const FALLBACK: Rule = rule('a session store, with get and destroy', (value) =>
  (['get', 'destroy'] as const).every((name) => typeof (value as FallbackStore | null)?.[name] === 'function'),
);

/** Calls the old store in its framework's manner. What it fails with is passed on as it is. */
export class Fallback {
  readonly #store: Record<string, Method | undefined>;
  readonly #takesCallbacks: boolean;

  constructor(store: FallbackStore, takesCallbacks: boolean) {
    this.#store = store as never;
    this.#takesCallbacks = takesCallbacks;
  }

  /** `rest` is what else the framework passed. */
  async get(id: string, rest: readonly unknown[]): Promise<SessionRecord | undefined> {
    try {
      return ((await this.#call('get', id, ...rest)) as SessionRecord | null) ?? undefined;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined; // how a store of files says that it has none
      throw error;
    }
  }

  async destroy(id: string, rest: readonly unknown[] = []): Promise<void> {
    await this.#call('destroy', id, ...rest);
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
    return wait(`The fallback store's ${name}`, { timeoutMs: DEFAULT_TIMEOUT_MS }, advice, (resolve, reject) => {
      const callback = (error: unknown, result: unknown): void => (error ? reject(error) : resolve(result));
      const call = async (): Promise<unknown> =>
        this.#store[name]?.(...values, ...(this.#takesCallbacks ? [callback] : []));
      call().then(this.#takesCallbacks ? undefined : resolve, reject);
      return undefined;
    });
  }
}
