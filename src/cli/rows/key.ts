import { type Command, Option } from 'commander';
import { selectRows } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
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
    .argument('<key>', 'text; or a number, if the table has that number as a key and not that text')
    .addOption(new Option('--number', 'the key is a number').conflicts('string'))
    .option('--string', 'the key is text');
}

/** The keys that an argument may mean, the likelier first. */
export function keysOf(table: string, text: string, { number, string }: KeyFlags): Key[] {
  const numeric = Number.isFinite(Number(text)) && String(Number(text)) === text;
  if (number && !numeric)
    throw invalidOption('With --number, the key must be a number that a double holds exactly, written plainly.');
  if (number) return [Number(text)];
  return numeric && !string ? [text, Number(text)] : [checkKey(table, text)];
}

/** The row of the first key that has one. */
export async function findRow(client: Client, table: string, keys: Key[]): Promise<StoredRow | undefined> {
  const found: StoredRow[] = [];
  for await (const rows of selectRows(client, { tables: [table], keys, limit: 1 })) found.push(...rows);
  return found[0];
}

export function noSuchRow(table: string, key: Key): TablemeshError {
  return new TablemeshError(
    'NOT_FOUND',
    `${table} has no key ${JSON.stringify(key)}. See its keys with tablemesh scan.`,
  );
}
