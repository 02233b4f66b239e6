import type { Command } from 'commander';
import { TablemeshError } from '../../base/error.js';
import { tableKeyOf } from '../../codec/array-key.js';
import { holdsKey } from '../../tables/table/options.js';
import { Client } from '../client.js';
import { Destination } from '../destination.js';
import { examples, flagsOf, parseDuration, parseJson } from '../flags.js';
import { print } from '../output.js';
import { firstRow, type KeyFlags, keyForNew, keysOf, onOneRow } from '../rows/key.js';
import { writeRowLine } from '../rows/line.js';
import { Uploader } from '../uploader.js';

export function addSet(program: Command): void {
  onOneRow(program.command('set'))
    .summary('Write one row.')
    .description('Write one row, and wait until every online member has it. A table that is missing is created.')
    .argument('<json>', 'the value')
    .option('--ttl <time>', 'the row expires after this long, such as 30s, 10m, 2h or 7d', parseDuration)
    .addHelpText(
      'after',
      examples(
        'tablemesh set flags beta true --ttl 10m',
        `tablemesh set users ann '{"name":"Ann","since":{"$date":"2030-01-31T12:00:00Z"}}'`,
      ),
    )
    .action(async (table: string, text: string, json: string, _, command: Command) => {
      const flags = flagsOf<KeyFlags & { ttl?: number }>(command);
      const keys = keysOf(table, text, flags);
      const value = parseJson('The value', json);
      const client = await Client.open(flags);
      const destination = await Destination.open(client, table, flags.ttl);
      const { keyField, type } = destination;
      const own = keyField === undefined ? undefined : keys.find((key) => holdsKey(value, keyField, key));
      const held = type && keys.length > 1 ? await firstRow(client, { tables: [table], keys }) : undefined;
      const key = own ?? held?.entries[0].key ?? (await keyForNew(client, table, type, keys));
      const row = destination.ownRow(tableKeyOf(key), value);
      const uploader = await Uploader.open(client);
      uploader.add(row);
      const { skipped } = await uploader.commit({ mode: 'overwrite' });
      if (skipped > 0)
        throw new TablemeshError('REJECTED', 'That session was logged out, which is final. Use another key.');
      if (flags.json) await print([writeRowLine(row, destination.values)]);
    });
}
