import { statSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import { rowsOfJob, valuesAt } from '../../admin/downloads.js';
import { hasValue, type RowsAndValues } from '../../admin/rows.js';
import { invalidOption, rule } from '../../base/options.js';
import { AtomicFile } from '../atomic-file.js';
import { allowStaleOption, type BackupFlags, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { DumpReader } from '../dump-reader.js';
import { type CommonFlags, checkPath, examples, flagsOf, obeying, parseName } from '../flags.js';
import { formatOf } from '../import-file.js';
import { printText } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { writeRowLine } from '../rows/line.js';

interface ExportFlags extends BackupFlags {
  from?: string;
  output?: string;
  format?: 'json' | 'csv' | 'tsv';
  bom?: boolean;
}

const FILE = rule('a file. Leave it out for standard output', (path) => path !== '' && path !== '-');

export function addExport(program: Command): void {
  program
    .command('export')
    .summary('Print a table as JSON Lines, CSV or TSV.')
    .description(
      'Print a table as JSON Lines that keep every type of value and every deadline, or as CSV or TSV for a spreadsheet.',
    )
    .argument('[table]', 'the name of the table; may be left out for a dump that has only one', parseName)
    .option('--from <file>', 'read a dump, and need no cluster', checkPath)
    .option('--output <file>', 'write to a file, which is replaced only once the new one is whole', obeying(FILE))
    .addOption(
      new Option('--format <format>', 'default: by the extension of --output, or json').choices(['json', 'csv', 'tsv']),
    )
    .option('--bom', 'begin with a byte-order mark, by which Excel knows UTF-8')
    .addOption(allowStaleOption())
    .addHelpText(
      'after',
      examples(
        'tablemesh export users --output users.jsonl',
        'tablemesh export products --format csv',
        'tablemesh export users --from backup.tmd',
      ),
    )
    .action(async (table: string | undefined, _, command: Command) => {
      const flags = flagsOf<ExportFlags>(command);
      const { from, output: path, format = formatOf(path ?? '') } = flags;
      const output = path === undefined ? undefined : new AtomicFile(path);
      const progress = new ProgressBar('Exporting', !output);
      const [batches, values] = await (from ? fromDump(from, table, progress) : fromCluster(flags, table, progress));
      const csv = format === 'json' ? undefined : new (await import('../rows/csv-writer.js')).CsvWriter();
      const write = (text: string): unknown => (output ? output.append(Buffer.from(text)) : printText(text));
      if (flags.bom) await write('\ufeff');
      for await (const batch of batches) {
        const rows = batch.filter(hasValue);
        if (csv) csv.add(rows, values);
        else await write(rows.map((row) => `${writeRowLine(row, values)}\n`).join(''));
      }
      for (const text of csv?.texts(format === 'tsv' ? '\t' : ',') ?? []) {
        await write(text);
        await nextTurn();
      }
      output?.publish();
      progress.stop();
    });
}

async function fromCluster(
  flags: CommonFlags & ExportFlags,
  table: string | undefined,
  progress: ProgressBar,
): Promise<RowsAndValues> {
  if (table === undefined) throw invalidOption('Name the table to export. tablemesh tables lists them.');
  const client = await Client.open(flags);
  const { output } = flags;
  const replaced = output !== undefined && statSync(output, { throwIfNoEntry: false })?.size ? output : undefined;
  const backup = await startBackup(client, flags, { tables: [table] }, replaced);
  return [rowsOfJob(client, backup, progress), valuesAt(backup.now)];
}

async function fromDump(path: string, table: string | undefined, progress: ProgressBar): Promise<RowsAndValues> {
  const dump = await DumpReader.open(path, progress);
  if (table !== undefined) dump.checkHas(table);
  else if (dump.info.tables.length > 1)
    throw invalidOption(`Name the table to export. ${dump.name} has: ${dump.names}.`);
  return [dump.rows((name) => name === (table ?? name), progress), valuesAt(dump.info.createdAt)];
}
