import { type Command, Option } from 'commander';
import { selectRows } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import { arrayIn, type TableKey, tableKeyOf } from '../../codec/array-key.js';
import { DEFAULT_TYPE, type Key, type TableType } from '../../codec/entry.js';
import { checkKey, checkTableKey } from '../../codec/key.js';
import type { Client } from '../client.js';
import { parseName } from '../flags.js';

export interface KeyFlags {
  number?: boolean;
  string?: boolean;
}

/** Gives a command its first two arguments. */
export function onOneRow(command: Command): Command {
  return command
    .argument('<table>', 'the name of the table', parseName)
    .argument('<key>', 'text; or a number or a JSON array, if the table has that as a key and not that text')
    .addOption(new Option('--number', 'the key is a number').conflicts('string'))
    .option('--string', 'the key is text');
}

function isNumber(text: string): boolean {
  return Number.isFinite(Number(text)) && String(Number(text)) === text;
}

/** The number or the array that a text spells, or else that text. */
export function keySpelledBy(text: string): TableKey {
  return arrayIn(text) ?? (isNumber(text) ? Number(text) : text);
}

/** The keys that an argument may mean, the likelier first. */
export function keysOf(table: string, text: string, { number, string }: KeyFlags): Key[] {
  const numeric = isNumber(text);
  if (number && !numeric)
    throw invalidOption('With --number, the key must be a number that a double holds exactly, written plainly.');
  if (number) return [Number(text)];
  const parts = string ? undefined : arrayIn(text);
  if (parts) return [checkKey(table, text), checkTableKey(table, parts)];
  return numeric && !string ? [text, Number(text)] : [checkKey(table, text)];
}

/** Which of them a new row gets. An array, unless the table is known to have its keys as text like that. */
export async function keyForNew(client: Client, table: string, type: TableType | undefined, keys: Key[]): Promise<Key> {
  if (typeof keys[1] !== 'string' || (type ?? DEFAULT_TYPE) !== DEFAULT_TYPE) return keys[0];
  let hasText = false;
  for await (const rows of type ? selectRows(client, { tables: [table], prefixes: ['['], limit: 1 }) : [])
    hasText ||= rows.length > 0;
  return keys[hasText ? 0 : 1];
}

/** The row of the first key that has one. */
export async function findRow(client: Client, table: string, keys: Key[]): Promise<StoredRow | undefined> {
  const found: StoredRow[] = [];
  for await (const rows of selectRows(client, { tables: [table], keys, limit: 1 })) found.push(...rows);
  return found[0];
}

/** Which of them an error names: the array, if one is. */
export function keyToName(keys: readonly Key[]): Key {
  return keys.find((key) => Array.isArray(tableKeyOf(key))) ?? keys[0];
}

export function noSuchRow(table: string, keys: Key[]): TablemeshError {
  return new TablemeshError(
    'NOT_FOUND',
    `${table} has no key ${JSON.stringify(tableKeyOf(keyToName(keys)))}. See its keys with tablemesh scan.`,
  );
}
