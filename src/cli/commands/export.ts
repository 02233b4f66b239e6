import type { Command } from 'commander';
import { selectRows, valuesAt, valuesOf } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { hasValue, type RowValues } from '../../admin/rows.js';
import { invalidOption } from '../../base/options.js';
import { DumpSource } from '../dump-source.js';
import { type CommonFlags, checkDumpPath, examples, flagsOf, parseName } from '../flags.js';
import { print } from '../output.js';
import { Progress } from '../progress.js';
import { writeRowLine } from '../rows/line.js';
import { Visit } from '../visit.js';

type Source = [batches: AsyncIterable<StoredRow[]>, values: RowValues];

export function addExport(program: Command): void {
  program
    .command('export')
    .summary('Print a table as JSON Lines.')
    .description('Print a table as JSON Lines that keep every type of value and every deadline, and that import reads.')
    .argument('[table]', 'the name of the table; may be left out for a dump that has only one', parseName)
    .option('--from <file>', 'read a dump, and need no cluster', checkDumpPath)
    .addHelpText('after', examples('tablemesh export users > users.jsonl', 'tablemesh export users --from backup.tmd'))
    .action(async (table: string | undefined, _, command: Command) => {
      const flags = flagsOf<{ from?: string }>(command);
      const progress = new Progress('Exporting', true);
      const [batches, values] = await (flags.from
        ? fromDump(flags.from, table, progress)
        : fromCluster(flags, table, progress));
      for await (const rows of batches) await print(rows.filter(hasValue).map((row) => writeRowLine(row, values)));
    });
}

async function fromCluster(flags: CommonFlags, table: string | undefined, progress: Progress): Promise<Source> {
  if (table === undefined) throw invalidOption('Name the table to export. tablemesh tables lists them.');
  const visit = await Visit.open(flags);
  return [selectRows(visit, { tables: [table] }, progress), await valuesOf(visit, table)];
}

async function fromDump(path: string, table: string | undefined, progress: Progress): Promise<Source> {
  const source = await DumpSource.open(path, progress);
  if (table !== undefined) source.checkHas(table);
  else if (source.info.tables.length > 1)
    throw invalidOption(`Name the table to export. ${path} has: ${source.names}.`);
  return [source.rows((name) => name === (table ?? name), progress), valuesAt(source.info.createdAt)];
}
