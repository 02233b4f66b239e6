import { TablemeshError } from '../../base/error.js';
import type { NodeHost } from '../../node/host.js';
import type { Table } from '../../tables/table/table.js';
import { isBranch, isHidden, keysAbove, latestVersion, type Setting, valueAt } from './tree.js';

/**
 * The config as one tree, read from a row for each key that was changed. A change is one write, so no node sees half
 * of it; `ConfigEraser` removes the rows that it hides. The empty key stands for the whole tree.
 */
export class ConfigRows {
  readonly table: Table<Setting, string>;
  #latest = 0;

  constructor(host: NodeHost, name: string) {
    this.table = host.tables.table<Setting, string>(name, { key: 'key', ordered: true });
    // A node that could not load its folder says so in ready().
    if (host.life.failure) return;
    this.#latest = latestVersion(this.table.toArray());
    this.table.watch(({ value }) => {
      this.#latest = Math.max(this.#latest, value?.version ?? 0);
    });
  }

  /** The version of the last change that this node has seen, a microtask ago. */
  get latest(): number {
    return this.#latest;
  }

  /** Past that of every change that this node has seen. */
  nextVersion(key: string): number {
    // The watcher may be a microtask behind the rows.
    return Math.max(this.#latest, this.version(key)) + 1;
  }

  isHidden(setting: Setting): boolean {
    return isHidden(setting, (key) => this.table.get(key)?.version);
  }

  value(key: string): unknown {
    return valueAt(key, this.related(key));
  }

  version(key: string): number {
    return latestVersion(this.related(key));
  }

  /** The whole tree as it would be after a change. */
  after(key: string, value: unknown): unknown {
    return valueAt('', [...this.related(''), { key, value, version: Infinity }]);
  }

  checkPlace(key: string, value: unknown): void {
    const isLeaf = (held: unknown): boolean => held !== undefined && !isBranch(held);
    // Rows below a key never make it a leaf, so most keys are cleared without reading those.
    const holdsLeaf = (above: string): boolean =>
      isLeaf(valueAt(above, this.#path(above))) && isLeaf(this.value(above));
    const leaf = value !== undefined && keysAbove(key).find(holdsLeaf);
    if (!leaf) return;
    throw new TablemeshError(
      'INVALID_KEY',
      `Cannot set ${JSON.stringify(key)}: ${JSON.stringify(leaf)} is not a plain object. Set that as a whole, or delete it.`,
    );
  }

  /** The rows of `key`, and of the keys above and below it. */
  related(key: string): readonly Setting[] {
    if (key === '') return this.table.toArray();
    // '/' is the character after '.'.
    return [...this.#path(key), ...this.table.range({ from: `${key}.`, to: `${key}/` })];
  }

  #path(key: string): Setting[] {
    return [...keysAbove(key), key].flatMap((above) => this.table.get(above) ?? []);
  }
}
