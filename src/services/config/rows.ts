import { TablemeshError } from '../../base/error.js';
import type { NodeHost } from '../../node/host.js';
import type { Table } from '../../table/table.js';
import { isBranch, keysAbove, latestVersion, type Setting, valueAt } from './tree.js';

/**
 * The config as one tree, read from a row for each key that was ever changed. A change is one write and never a
 * delete, so no node sees half of it. The empty key stands for the whole tree.
 */
export class ConfigRows {
  readonly table: Table<Setting, string>;

  constructor(host: NodeHost, name: string) {
    this.table = host.tables.table<Setting, string>(name, { key: 'key', ordered: true });
  }

  value(key: string): unknown {
    return valueAt(key, this.#related(key));
  }

  version(key: string): number {
    return latestVersion(this.#related(key));
  }

  /** The whole tree as it would be after a change. */
  after(key: string, value: unknown): unknown {
    return valueAt('', [...this.#related(''), { key, value, version: Infinity }]);
  }

  checkPlace(key: string, value: unknown): void {
    const isLeaf = (held: unknown): boolean => held !== undefined && !isBranch(held);
    const leaf = value !== undefined && keysAbove(key).find((above) => isLeaf(this.value(above)));
    if (!leaf) return;
    throw new TablemeshError(
      'INVALID_KEY',
      `Cannot set ${JSON.stringify(key)}: ${JSON.stringify(leaf)} is not a plain object. Set that as a whole, or delete it.`,
    );
  }

  #related(key: string): readonly Setting[] {
    if (key === '') return this.table.toArray();
    const own = [...keysAbove(key), key].flatMap((above) => this.table.get(above) ?? []);
    // '/' is the character after '.'.
    return [...own, ...this.table.range({ from: `${key}.`, to: `${key}/` })];
  }
}
