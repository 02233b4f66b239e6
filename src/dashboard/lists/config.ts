import { keyLabel } from '../../base/labels.js';
import { isHidden, keysAbove, latestVersion, type Setting, valueAt } from '../../coordination/config/tree.js';
import { CONFIG_TABLES } from '../../tables/table/config-eraser.js';
import { grouped } from '../grouped.js';
import type { ListDefinition } from './definition.js';

/** Gives the changes that decide what a key holds: its own, and those of the keys above and below it. */
export function relatedIn(rows: readonly Setting[]): (key: string) => Setting[] {
  const byKey = new Map(rows.map((row) => [row.key, row]));
  const pairs = rows.flatMap((row) => keysAbove(row.key).map((above) => ({ above, row })));
  const below = new Map(grouped(pairs, ({ above }) => above));
  return (key) => [
    ...[...keysAbove(key), key].flatMap((above) => byKey.get(above) ?? []),
    ...(below.get(key) ?? []).map(({ row }) => row),
  ];
}

/** Each key that was set, with what `get` and `version` give for it. */
export const CONFIG: ListDefinition = {
  tables: [CONFIG_TABLES.mirrored, CONFIG_TABLES.own],
  columns: ['Key', 'Value', 'Version'],
  lines(rows: Setting[], _, { preview }) {
    const versions = new Map(rows.map(({ key, version }) => [key, version]));
    const relatedTo = relatedIn(rows);
    return rows
      .filter((row) => row.value !== undefined && !isHidden(row, (key) => versions.get(key)))
      .flatMap(({ key }) => {
        const related = relatedTo(key);
        const value = valueAt(key, related);
        return value === undefined ? [] : [[keyLabel(key), preview(value), String(latestVersion(related))]];
      });
  },
};
