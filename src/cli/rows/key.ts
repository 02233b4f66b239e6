import { type Command, Option } from 'commander';
import { selectRows } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import type { Request } from '../../admin/protocol.js';
import { TablemeshError } from '../../base/error.js';
import { isNumber } from '../../base/labels.js';
import { invalidOption } from '../../base/options.js';
import { ARRAYS, arrayIn, type TableKey, tableKeyOf } from '../../codec/array-key.js';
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

/** Which of them a new row gets. An array, unless the table has text keys like that, and no arrays. */
export async function keyForNew(client: Client, table: string, type: TableType | undefined, keys: Key[]): Promise<Key> {
  if (typeof keys[1] !== 'string' || (type ?? DEFAULT_TYPE) !== DEFAULT_TYPE) return keys[0];
  const has = (prefix: string): Promise<unknown> => firstRow(client, { tables: [table], prefixes: [prefix] });
  return keys[type && !(await has(ARRAYS)) && (await has('[')) ? 0 : 1];
}

export async function firstRow(client: Client, request: Request<'read'>): Promise<StoredRow | undefined> {
  const found: StoredRow[] = [];
  for await (const rows of selectRows(client, { ...request, limit: 1 })) found.push(...rows);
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
