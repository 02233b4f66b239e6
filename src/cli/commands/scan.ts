import { type Command, Option } from 'commander';
import { selectRows, valuesOf } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { bytesOf, Largest } from '../../admin/largest.js';
import { LARGEST } from '../../admin/protocol.js';
import { wholeNumber } from '../../base/options.js';
import { tableKeyOf } from '../../codec/array-key.js';
import type { Key } from '../../codec/entry.js';
import { isEphemeral } from '../../codec/lifetime.js';
import { deadlineOf } from '../../tables/descriptors.js';
import { Client } from '../client.js';
import { Columns } from '../columns.js';
import { examples, flagsOf, obeying, parseDigits, parseJson, parseName, prefixOption } from '../flags.js';
import { formatBytes, formatTime, print, say } from '../output.js';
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
    .addOption(prefixOption())
    .addOption(
      new Option('--largest <n>', 'only the keys and sizes of this many rows, the largest first')
        .argParser(obeying(LARGEST, parseDigits))
        .conflicts('limit'),
    )
    .option('--limit <n>', 'at most this many rows', obeying<number>(wholeNumber(0), parseDigits))
    .addHelpText(
      'after',
      examples(
        'tablemesh scan users --prefix u: --limit 20',
        'tablemesh scan blobs --largest 10',
        `tablemesh scan users --match '{"role":"admin"}' --json`,
      ),
    )
    .action(async (table: string, _, command: Command) => {
      const flags = flagsOf<{ match?: string; prefix?: string[]; largest?: number; limit?: number }>(command);
      const { prefix: prefixes, largest, limit, json } = flags;
      const match = flags.match === undefined ? undefined : parseJson('--match', flags.match);
      const client = await Client.open(flags);
      const values = await valuesOf(client, table);
      const columns = new Columns(['KEY', 'EXPIRES', 'VALUE']);
      const cells = (row: StoredRow): string[] => [
        showKey(row.entries[0].key),
        deadlineOf(row) === 0 ? 'never' : isEphemeral(deadlineOf(row)) ? 'with its node' : formatTime(deadlineOf(row)),
        toTagged(values.valueOf(row)),
      ];
      const progress = new ProgressBar('Scanning', true);
      const batches = selectRows(client, { tables: [table], match, prefixes, largest, limit }, progress);
      const top = largest === undefined ? undefined : new Largest<Key>(largest);
      let found = 0;
      for await (const rows of batches) {
        found += rows.length;
        if (top) for (const row of rows) top.add(bytesOf(row), row.entries[0].key);
        else await print(json ? rows.map((row) => writeRowLine(row, values)) : columns.lines(rows.map(cells)));
      }
      progress.stop();
      const sizes = top?.kept ?? [];
      await print(
        json
          ? sizes.map(({ item: key, bytes }) => toTagged({ key: tableKeyOf(key), bytes }))
          : new Columns(['KEY', 'SIZE'], ['SIZE']).lines(
              sizes.map(({ item, bytes }) => [showKey(item), formatBytes(bytes)]),
            ),
      );
      if (found === 0 && !json) say(match === undefined && !prefixes ? 'No rows.' : 'No row matches.');
    });
}
