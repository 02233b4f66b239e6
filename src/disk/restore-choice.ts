import { TablemeshError } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import { invalidOption, rule } from '../base/options.js';
import type { Key } from '../codec/entry.js';
import { describeRow, isTableKey } from '../codec/key.js';
import type { NodeRestoreOptions } from '../tables/host.js';
import type { ChosenRows } from '../tables/restorer.js';
import type { FileInfo } from './dump-file.js';

// Which tables and rows of a dump a restore takes, in the library and on the command line.

type Tables = FileInfo['tables'];

export const MAX_CHOSEN_KEYS = 100_000;
export const CHOSEN_KEYS = rule(
  `an array of up to ${MAX_CHOSEN_KEYS} keys`,
  (keys) => Array.isArray(keys) && keys.length <= MAX_CHOSEN_KEYS && [...keys].every(isTableKey),
);

/** Names the first of a cluster's or a file's tables, for an error. */
export function listNames(names: readonly string[]): string {
  const shown = names.slice(0, 10).map((name) => JSON.stringify(name));
  return shown.join(', ') + (names.length > shown.length ? ` and ${names.length - shown.length} more` : '') || 'none';
}

export function noSuchTable(held: Tables, name: string, path: string): TablemeshError {
  const names = listNames(held.map((table) => table.name));
  return new TablemeshError('NOT_FOUND', `${path} has no table ${JSON.stringify(name)}. Use one of its own: ${names}.`);
}

/** A name that the file lacks is refused in `exclude` too, where a slip would restore the table that was meant. */
export function chooseTables(
  held: Tables,
  { tables, exclude = [], keys, prefixes }: Pick<NodeRestoreOptions, 'tables' | 'exclude'> & ChosenRows,
  path: string,
): Tables {
  const lacking = [...(tables ?? []), ...exclude].find((name) => !held.some((table) => table.name === name));
  if (lacking !== undefined) throw noSuchTable(held, lacking, path);
  const chosen = held.filter(
    ({ name }) => (tables?.includes(name) ?? !name.startsWith(RESERVED_LIVE)) && !exclude.includes(name),
  );
  const names = [...new Set(chosen.map(({ name }) => name))];
  // Tables share keys, such as ids, so those of one would overwrite good rows of another.
  if (names.length > 1 && (keys || (!tables && prefixes)))
    throw invalidOption(`Name the table of these rows: one of ${listNames(names)}. Nothing was changed.`);
  if (names.length === 0 && exclude.length > 0)
    throw invalidOption(`Every table of ${path} is excluded. Nothing was changed.`);
  return chosen;
}

/** Notes which of some keys each table of a file has. */
export class FoundKeys {
  readonly #sought: ReadonlySet<Key>;
  readonly #found = new Map<string, Set<Key>>();

  constructor(sought: Iterable<Key>) {
    this.#sought = new Set(sought);
  }

  note(table: string, key: Key): void {
    if (this.#sought.has(key)) this.#found.set(table, (this.#found.get(table) ?? new Set<Key>()).add(key));
  }

  has(tables: Tables, key: Key): boolean {
    return tables.some(({ name }) => this.#found.get(name)?.has(key));
  }

  /** `replace` is how the caller spells that mode, in which a key that the file lacks is deleted. */
  check(tables: Tables, keys: readonly Key[], path: string, replace: string): void {
    const lacking = keys.filter((key) => !this.has(tables, key));
    if (lacking.length === 0) return;
    const others = lacking.length > 1 ? `, nor ${lacking.length - 1} more of the keys` : '';
    throw new TablemeshError(
      'NOT_FOUND',
      `${path} has no row ${describeRow(tables[0]?.name ?? '', lacking[0])}${others}. Nothing was changed. Check the keys, or give ${replace} to delete the rows that the file lacks.`,
    );
  }
}
