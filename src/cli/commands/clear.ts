import type { Command } from 'commander';
import { TablemeshError } from '../../base/error.js';
import { DESCRIPTORS } from '../../tables/descriptors.js';
import { Client } from '../client.js';
import { confirm, yesOption } from '../confirm.js';
import { examples, flagsOf, parseName } from '../flags.js';
import { count, printJson, say } from '../output.js';

const COMMANDS = {
  clear: ['Delete every row of a table.', 'Delete every row of', 'Cleared'],
  drop: ['Remove a table and its rows.', 'Remove', 'Dropped'],
};

export function addClearAndDrop(program: Command): void {
  for (const [name, [summary, asking, done]] of Object.entries(COMMANDS)) {
    program
      .command(name)
      .summary(summary)
      .description(`${summary} It asks first, and waits until every online member has done so.`)
      .argument('<table>', 'the name of the table', parseName)
      .addOption(yesOption())
      .addHelpText('after', examples(`tablemesh ${name} imports`, `tablemesh ${name} imports --yes`))
      .action(async (table: string, _, command: Command) => {
        const flags = flagsOf<{ yes?: boolean }>(command);
        const client = await Client.open(flags);
        if (!flags.yes) {
          const { type, rows = 0 } = await client.ask('describe', { table });
          if (!type)
            throw new TablemeshError('NOT_FOUND', `There is no table ${JSON.stringify(table)}. See tablemesh tables.`);
          const logouts = DESCRIPTORS[type].hasLogouts ? ' Everyone is logged out.' : '';
          await confirm(`${asking} ${table} (${count(rows, 'row')}) in cluster ${client.cluster}?${logouts}`);
        }
        const { rows } = await client.ask('clear', { table, drop: name === 'drop' });
        if (flags.json) await printJson({ table, deleted: rows });
        else say(`${done} ${table}, which had ${count(rows, 'row')}.`);
      });
  }
}
