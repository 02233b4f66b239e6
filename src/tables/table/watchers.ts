import { orElse } from '../../base/process-identity.js';
import { type TableKey, tableKeyOf } from '../../codec/array-key.js';
import type { Key, Packed } from '../../codec/entry.js';
import type { Cleared } from '../../replica/cleared.js';
import type { LastWriteStore } from '../../replica/last-write-store.js';
import { ownKey } from '../../storage/key-bytes.js';
import type { TableHost } from '../host.js';
import type { Frozen } from '../row-types.js';
import { Backlog, type RowChange } from './backlog.js';
import type { Shape } from './shape.js';

/** What happened to one row. `local` is true if this node wrote it. */
export type Change<Value, RowKey extends TableKey = Key> =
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
  /** Watchers are numbered as they come. A change names the last at its time, since later ones must not hear of it. */
  readonly number: number;
}

/** Those who watch a table, or one of its keys. */
export class Watchers {
  readonly #store: LastWriteStore;
  readonly #host: TableHost;
  readonly #shape: Shape;
  /** Under `undefined`, those of every key. */
  readonly #watchers = new Map<Key | undefined, Set<Watcher>>();
  readonly #backlog = new Backlog();
  #lastWatcher = 0;

  constructor(store: LastWriteStore, host: TableHost, shape: Shape) {
    this.#shape = shape;
    this.#store = store;
    this.#host = host;
    store.observe(
      (type, key, previous, next, local) => {
        if (type === 'touch' || !this.#isWatched(key)) return;
        const change = { lastWatcher: this.#lastWatcher, type, key, previous, next, local };
        host.notifier.add(() => this.#changed(change));
      },
      (removed, local) => {
        if (this.#watchers.size === 0) return;
        const changes = changesOf(removed(), this.#lastWatcher, local);
        host.notifier.add(() => this.#cleared(changes, local));
      },
    );
  }

  add(listener: (change: never) => unknown, given: Key | undefined): () => void {
    const key = given && ownKey(given);
    const watcher = { listener, number: ++this.#lastWatcher };
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers.add(watcher));
    const { listening } = this.#host.replica;
    listening.add(this);
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(key);
      if (this.#watchers.size === 0) listening.delete(this);
    };
  }

  #isWatched(key: Key): boolean {
    return this.#watchers.has(undefined) || this.#watchers.has(key);
  }

  #changed(change: RowChange): void {
    const { notifier } = this.#host;
    if (this.#backlog.isEmpty && (change.local || notifier.hasTime())) {
      this.#tell(change);
      return;
    }
    this.#backlog.add(change);
    notifier.work(this.#tellNext);
  }

  #cleared(changes: IterableIterator<RowChange>, local: boolean): void {
    if (this.#backlog.isEmpty && local) {
      for (const change of changes) this.#tell(change);
      return;
    }
    this.#backlog.addClear(changes);
    this.#host.notifier.work(this.#tellNext);
  }

  readonly #tellNext = (): boolean => {
    const change = this.#backlog.take();
    if (change) this.#tell(change);
    return change !== undefined;
  };

  #tell(change: RowChange): void {
    this.#tellEach(this.#watchers.get(undefined), change);
    this.#tellEach(this.#watchers.get(change.key), change);
  }

  #tellEach(watchers: Iterable<Watcher> = [], { lastWatcher, type, key, previous, next, local }: RowChange): void {
    const { decoder, head } = this.#store;
    const read = (stored: Packed | undefined): unknown => stored && decoder.frozen(this.#shape.upgraded(key, stored));
    for (const { listener, number } of watchers) {
      if (number > lastWatcher) return;
      const tell = (): unknown =>
        listener({
          type,
          key: tableKeyOf(key),
          value: read(next),
          previous: orElse(() => read(previous), undefined),
          local,
        } as never);
      this.#host.log.guard('A watcher', tell, { table: head.name });
    }
  }
}

function* changesOf(rows: Iterable<Cleared>, lastWatcher: number, local: boolean): Generator<RowChange> {
  for (const { key, value, isDue } of rows) {
    const type = isDue ? 'expire' : 'delete';
    yield { lastWatcher, type, key, previous: value, next: undefined, local: local && !isDue };
  }
}
