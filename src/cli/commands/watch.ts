import type { Command } from 'commander';
import { download } from '../../admin/downloads.js';
import { RowValues } from '../../admin/rows.js';
import { tableKeyOf } from '../../codec/array-key.js';
import { Client } from '../client.js';
import { exitOnSignals } from '../exit.js';
import { examples, flagsOf, parseName } from '../flags.js';
import { formatTime, print, say } from '../output.js';
import { printable } from '../printable.js';
import { showKey } from '../rows/line.js';
import { toTagged } from '../rows/tagged-json.js';

export function addWatch(program: Command): void {
  program
    .command('watch')
    .summary("Print a table's changes as they happen.")
    .description('Print each set, delete and expiry of a table, until interrupted. With --json, one object to a line.')
    .argument('<table>', 'the name of the table', parseName)
    .addHelpText(
      'after',
      examples('tablemesh watch users', `tablemesh watch users --json | jq 'select(.type == "delete")'`),
    )
    .action(async (table: string, _, command: Command) => {
      const flags = flagsOf(command);
      const client = await Client.open(flags);
      const aheadMs = (await client.ask('describe', { table })).now - Date.now();
      const values = new RowValues(() => Date.now() + aheadMs);
      const { job } = await client.ask('watch', { table });
      exitOnSignals(0);
      say(`Watching ${table} on ${client.member}. Press Ctrl-C to stop.`);
      let replaced = {};
      for await (const changes of download(client, job)) {
        const lines: string[] = [];
        for (const change of changes) {
          const { kind: type, entries } = change;
          const key = tableKeyOf(entries[0].key);
          const value = values.valueOf(change);
          if (type === 'previous') {
            replaced = { previous: value };
            continue;
          }
          const event = type === 'set' ? { type, key, value, ...replaced } : { type, key, previous: value };
          const shown = `${formatTime(Date.now())}  ${type.padEnd(6)}  ${printable(showKey(entries[0].key))}`;
          lines.push(flags.json ? toTagged(event) : type === 'set' ? `${shown}  ${toTagged(value)}` : shown);
          replaced = {};
        }
        await print(lines);
      }
    });
}
