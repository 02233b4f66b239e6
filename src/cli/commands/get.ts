import type { Command } from 'commander';
import { valuesOf } from '../../admin/downloads.js';
import { Client } from '../client.js';
import { examples, flagsOf } from '../flags.js';
import { print } from '../output.js';
import { firstRow, type KeyFlags, keysOf, noSuchRow, onOneRow } from '../rows/key.js';
import { writeRowLine } from '../rows/line.js';
import { toTagged } from '../rows/tagged-json.js';

export function addGet(program: Command): void {
  onOneRow(program.command('get'))
    .summary("Print one row's value.")
    .description("Print one row's value as JSON. With --json, its key and deadline too.")
    .addHelpText('after', examples('tablemesh get users ann@example.com', 'tablemesh get orders 1042 --number --json'))
    .action(async (table: string, key: string, _, command: Command) => {
      const flags = flagsOf<KeyFlags>(command);
      const keys = keysOf(table, key, flags);
      const client = await Client.open(flags);
      const values = await valuesOf(client, table);
      const row = await firstRow(client, { tables: [table], keys });
      if (!row) throw noSuchRow(table, keys);
      await print([flags.json ? writeRowLine(row, values) : toTagged(values.valueOf(row))]);
    });
}
