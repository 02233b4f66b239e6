import type { Command } from 'commander';
import { tableKeyOf } from '../../codec/array-key.js';
import { Client } from '../client.js';
import { examples, flagsOf } from '../flags.js';
import { print } from '../output.js';
import { type KeyFlags, keysOf, noSuchRow, onOneRow } from '../rows/key.js';
import { toTagged } from '../rows/tagged-json.js';

export function addDelete(program: Command): void {
  onOneRow(program.command('delete'))
    .summary('Delete one row.')
    .description('Delete one row, and wait until every online member has. Deleting a session logs it out.')
    .addHelpText('after', examples('tablemesh delete users ann@example.com'))
    .action(async (table: string, text: string, _, command: Command) => {
      const flags = flagsOf<KeyFlags>(command);
      const keys = keysOf(table, text, flags);
      const client = await Client.open(flags);
      for (const key of keys) {
        const { existed } = await client.ask('delete', { table, key });
        if (existed) return print(flags.json ? [toTagged({ key: tableKeyOf(key), deleted: true })] : []);
      }
      throw noSuchRow(table, keys);
    });
}
