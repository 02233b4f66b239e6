import { isDeepStrictEqual } from 'node:util';
import type { NodeHost } from '../../node/host.js';
import type { ConfigRows } from './rows.js';
import { keysAbove, type Setting, valueAt } from './tree.js';

export interface ConfigChange {
  /** The watched key, or the one below it that was changed. */
  readonly key: string;
  readonly value: unknown;
  readonly previous: unknown;
}

interface Watcher {
  readonly key: string;
  readonly listener: (change: ConfigChange) => unknown;
}

/** Sets of items, by key. */
class Groups<Item> {
  readonly #groups = new Map<string, Set<Item>>();

  get(key: string): Iterable<Item> {
    return this.#groups.get(key) ?? [];
  }

  add(key: string, item: Item): void {
    this.#groups.set(key, (this.#groups.get(key) ?? new Set<Item>()).add(item));
  }

  delete(key: string, item: Item): void {
    const group = this.#groups.get(key);
    if (group?.delete(item) && group.size === 0) this.#groups.delete(key);
  }
}

/** Those who watch the config. A change costs only what lies at its key, and the watchers that it concerns. */
export class ConfigWatchers {
  readonly #host: NodeHost;
  readonly #rows: ConfigRows;
  readonly #at = new Groups<Watcher>();
  /** Each watcher, under every key above its own. */
  readonly #below = new Groups<Watcher>();
  /** The rows that changed since the last report, as they were at it. */
  #before = new Map<string, Setting | undefined>();
  /** The keys that each watcher is yet to hear of. */
  readonly #due = new Map<Watcher, Set<string>>();

  constructor(host: NodeHost, rows: ConfigRows) {
    this.#host = host;
    this.#rows = rows;
    rows.table.watch(({ key, value, previous }) => this.#changed(key, value, previous));
  }

  add(key: string, listener: Watcher['listener']): () => void {
    const watcher = { key, listener };
    this.#at.add(key, watcher);
    for (const above of keysAbove(key)) this.#below.add(above, watcher);
    return () => {
      this.#at.delete(key, watcher);
      for (const above of keysAbove(key)) this.#below.delete(above, watcher);
      this.#due.get(watcher)?.clear();
    };
  }

  #changed(key: string, row: Setting | undefined, previous: Setting | undefined): void {
    if (this.#before.size === 0) queueMicrotask(() => this.#host.log.guard('A service', () => this.#report()));
    if (!this.#before.has(key)) this.#before.set(key, previous);
    if (!row && previous && this.#rows.isHidden(previous)) return;
    const mark = (watcher: Watcher, at: string): unknown =>
      this.#due.set(watcher, (this.#due.get(watcher) ?? new Set<string>()).add(at));
    for (const watched of ['', ...keysAbove(key), key]) for (const watcher of this.#at.get(watched)) mark(watcher, key);
    for (const watcher of this.#below.get(key)) mark(watcher, watcher.key);
  }

  #report(): void {
    const before = this.#before;
    const due = [...this.#due];
    this.#before = new Map();
    const changes = this.#host.life.closing ? new Map() : this.#changes(before);
    for (const [watcher, keys] of due) {
      for (const key of keys) {
        keys.delete(key);
        const change = changes.get(key);
        if (change) this.#host.log.guard('A watcher', () => watcher.listener({ ...change }));
      }
    }
    for (const [watcher, keys] of due) if (keys.size === 0) this.#due.delete(watcher);
  }

  /** By key, for those that are due. */
  #changes(before: ReadonlyMap<string, Setting | undefined>): Map<string, ConfigChange> {
    const changes = new Map<string, ConfigChange>();
    if (this.#due.size === 0) return changes;
    const wereBelow = new Groups<Setting>();
    for (const [key, row] of before) if (row) for (const above of keysAbove(key)) wereBelow.add(above, row);
    for (const key of new Set([...this.#due.values()].flatMap((keys) => [...keys]))) {
      const related = this.#rows.related(key);
      const value = valueAt(key, related);
      const previous = valueAt(key, [
        ...related.filter((row) => !before.has(row.key)),
        ...[...keysAbove(key), key].flatMap((above) => before.get(above) ?? []),
        ...wereBelow.get(key),
      ]);
      if (!isDeepStrictEqual(value, previous)) changes.set(key, { key, value, previous });
    }
    return changes;
  }
}
