import { type Command, Option } from 'commander';
import { selectRows } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import { arrayIn, tableKeyOf } from '../../codec/array-key.js';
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

/** The keys that an argument may mean, the likelier first. */
export function keysOf(table: string, text: string, { number, string }: KeyFlags): Key[] {
  const numeric = Number.isFinite(Number(text)) && String(Number(text)) === text;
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
  for await (const rows of type ? selectRows(client, { tables: [table], prefix: '[', limit: 1 }) : [])
    hasText ||= rows.length > 0;
  return keys[hasText ? 0 : 1];
}

/** The row of the first key that has one. */
export async function findRow(client: Client, table: string, keys: Key[]): Promise<StoredRow | undefined> {
  const found: StoredRow[] = [];
  for await (const rows of selectRows(client, { tables: [table], keys, limit: 1 })) found.push(...rows);
  return found[0];
}

export function noSuchRow(table: string, [text, other]: Key[]): TablemeshError {
  const key = typeof other === 'string' ? other : text;
  return new TablemeshError(
    'NOT_FOUND',
    `${table} has no key ${JSON.stringify(tableKeyOf(key))}. See its keys with tablemesh scan.`,
  );
}
