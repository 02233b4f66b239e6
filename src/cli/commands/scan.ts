import type { Command } from 'commander';
import { selectRows, valuesOf } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { wholeNumber } from '../../base/options.js';
import { deadlineOf } from '../../tables/descriptors.js';
import { Client } from '../client.js';
import { Columns } from '../columns.js';
import { examples, flagsOf, obeying, parseDigits, parseJson, parseName } from '../flags.js';
import { formatTime, print, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { showKey, writeRowLine } from '../rows/line.js';
import { toTagged } from '../rows/tagged-json.js';

export function addScan(program: Command): void {
  program
    .command('scan')
    .summary("Print a table's rows, or those that match.")
    .description(
      "Print a table's rows as they stood at one moment, in no set order. With --json, one object to a line.",
    )
    .argument('<table>', 'the name of the table', parseName)
    .option('--match <json>', 'only rows whose fields, or tuple positions, equal these')
    .option('--limit <n>', 'at most this many rows', obeying<number>(wholeNumber(0), parseDigits))
    .addHelpText(
      'after',
      examples('tablemesh scan users --limit 20', `tablemesh scan users --match '{"role":"admin"}' --json`),
    )
    .action(async (table: string, _, command: Command) => {
      const flags = flagsOf<{ match?: string; limit?: number }>(command);
      const match = flags.match === undefined ? undefined : parseJson('--match', flags.match);
      const client = await Client.open(flags);
      const values = await valuesOf(client, table);
      const columns = new Columns(['KEY', 'EXPIRES', 'VALUE']);
      const cells = (row: StoredRow): string[] => [
        showKey(row.entries[0].key),
        deadlineOf(row) === 0 ? 'never' : formatTime(deadlineOf(row)),
        toTagged(values.valueOf(row)),
      ];
      const progress = new ProgressBar('Scanning', true);
      let found = 0;
      for await (const rows of selectRows(client, { tables: [table], match, limit: flags.limit }, progress)) {
        found += rows.length;
        await print(flags.json ? rows.map((row) => writeRowLine(row, values)) : columns.lines(rows.map(cells)));
      }
      progress.stop();
      if (found === 0 && !flags.json) say(match === undefined ? 'No rows.' : 'No row matches.');
    });
}
