import type { Command } from 'commander';
import { Client } from '../client.js';
import { Columns } from '../columns.js';
import { examples, flagsOf } from '../flags.js';
import { formatBytes, formatNumber, print, printJson, say } from '../output.js';

export function addTables(program: Command): void {
  program
    .command('tables')
    .description('List the tables, with their types, rows, and what they take in the memory of a member.')
    .addHelpText('after', examples('tablemesh tables', "tablemesh tables --json | jq -r '.[].name'"))
    .action(async (_, command: Command) => {
      const flags = flagsOf(command);
      const client = await Client.open(flags);
      let { tables, more } = await client.ask('tables', {});
      while (more) {
        const page = await client.ask('tables', { after: tables.at(-1)?.name });
        [tables, more] = [tables.concat(page.tables), page.more];
      }
      tables.sort((one, other) => (one.name < other.name ? -1 : 1));
      if (flags.json) return printJson(tables);
      if (tables.length === 0) say('The cluster has no tables.');
      const rows = tables.map(({ name, type, rows, bytes }) => [name, type, formatNumber(rows), formatBytes(bytes)]);
      await print(new Columns(['TABLE', 'TYPE', 'ROWS', 'SIZE'], ['ROWS', 'SIZE']).lines(rows));
    });
}
