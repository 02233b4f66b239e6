import type { Steps } from '../base/runtime.js';
import type { Key, Packed } from '../codec/entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { Cause, Cleared } from '../replica/store.js';
import type { Frozen } from './row-types.js';
import type { TableHost } from './table-host.js';

/** What happened to one row. `local` is true if this node wrote it. */
export type Change<Value, RowKey extends Key = Key> =
  | {
      readonly type: 'set';
      readonly key: RowKey;
      readonly value: Frozen<Value>;
      readonly previous: Frozen<Value> | undefined;
      readonly local: boolean;
    }
  | {
      readonly type: 'delete' | 'expire';
      readonly key: RowKey;
      readonly value: undefined;
      readonly previous: Frozen<Value>;
      readonly local: boolean;
    };

interface Watcher {
  readonly listener: (change: never) => unknown;
}

/** Those who were among `watchers` when a change was made. */
interface Audience {
  readonly watchers: ReadonlySet<Watcher>;
  readonly those: readonly Watcher[];
}

/** Those who watch a table, or one of its keys. */
export class Watchers {
  readonly #store: LastWriteStore;
  readonly #host: TableHost;
  /** Under `undefined`, those of every key. */
  readonly #watchers = new Map<Key | undefined, Set<Watcher>>();

  constructor(store: LastWriteStore, host: TableHost) {
    this.#store = store;
    this.#host = host;
    store.observe(
      (cause, key, previous, next, local) => {
        if (cause === 'touch' || this.#watchers.size === 0) return;
        this.#queue(this.#watchers.get(undefined), cause, key, previous, next, local);
        this.#queue(this.#watchers.get(key), cause, key, previous, next, local);
      },
      (removed, local) => {
        if (this.#watchers.size === 0) return;
        const atTheTime = new Map(
          Array.from(this.#watchers, ([key, watchers]) => [key, { watchers, those: [...watchers] }]),
        );
        host.notifier.add(this.#cleared(atTheTime, removed(), local));
      },
    );
  }

  add(listener: (change: never) => unknown, key: Key | undefined): () => void {
    const watcher = { listener };
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers.add(watcher));
    const { listening } = this.#host.replica;
    listening.add(this);
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(key);
      if (this.#watchers.size === 0) listening.delete(this);
    };
  }

  #queue(
    watchers: Set<Watcher> | undefined,
    type: Cause,
    key: Key,
    previous: Packed | undefined,
    next: Packed | undefined,
    local: boolean,
  ): void {
    if (!watchers) return;
    const audience = { watchers, those: [...watchers] };
    this.#host.notifier.add(() => this.#tell(audience, type, key, previous, next, local));
  }

  *#cleared(audiences: Map<Key | undefined, Audience>, rows: Iterable<Cleared<Packed>>, local: boolean): Steps {
    for (const { key, isDue, content } of rows) {
      for (const audience of [audiences.get(undefined), audiences.get(key)])
        if (audience) this.#tell(audience, isDue ? 'expire' : 'delete', key, content(), undefined, local && !isDue);
      yield;
    }
  }

  #tell(
    { watchers, those }: Audience,
    type: Cause,
    key: Key,
    previous: Packed | undefined,
    next: Packed | undefined,
    local: boolean,
  ): void {
    const { decoder, head } = this.#store;
    for (const watcher of those) {
      if (!watchers.has(watcher)) continue;
      const change = {
        type,
        key,
        value: next && decoder.frozen(next),
        previous: previous && decoder.frozen(previous),
        local,
      };
      this.#host.log.guard('A watcher', () => watcher.listener(change as never), { table: head.name });
    }
  }
}
