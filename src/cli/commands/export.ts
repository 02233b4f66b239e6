import { statSync } from 'node:fs';
import type { Command } from 'commander';
import { rowsOfJob, valuesAt } from '../../admin/downloads.js';
import type { StoredRow } from '../../admin/frames.js';
import { hasValue, type RowValues } from '../../admin/rows.js';
import { invalidOption, rule } from '../../base/options.js';
import { realFileSystem } from '../../disk/file-system.js';
import { AtomicFile } from '../atomic-file.js';
import { allowStaleOption, type BackupFlags, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { DumpReader } from '../dump-reader.js';
import { type CommonFlags, checkDumpPath, examples, flagsOf, obeying, parseName } from '../flags.js';
import { print } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { writeRowLine } from '../rows/line.js';

interface ExportFlags extends BackupFlags {
  from?: string;
  output?: string;
}

type RowsAndValues = [batches: AsyncIterable<StoredRow[]>, values: RowValues];

const FILE = rule('a file. Leave it out for standard output', (path) => path !== '' && path !== '-');

export function addExport(program: Command): void {
  program
    .command('export')
    .summary('Print a table as JSON Lines.')
    .description('Print a table as JSON Lines that keep every type of value and every deadline, and that import reads.')
    .argument('[table]', 'the name of the table; may be left out for a dump that has only one', parseName)
    .option('--from <file>', 'read a dump, and need no cluster', checkDumpPath)
    .option('--output <file>', 'write to a file, which is replaced only once the new one is whole', obeying(FILE))
    .addOption(allowStaleOption())
    .addHelpText(
      'after',
      examples('tablemesh export users --output users.jsonl', 'tablemesh export users --from backup.tmd'),
    )
    .action(async (table: string | undefined, _, command: Command) => {
      const flags = flagsOf<ExportFlags>(command);
      const output = flags.output === undefined ? undefined : openOutput(flags.output);
      const progress = new ProgressBar('Exporting', !output);
      const [batches, values] = await (flags.from
        ? fromDump(flags.from, table, progress)
        : fromCluster(flags, table, progress));
      const write = output?.write ?? print;
      for await (const rows of batches) await write(rows.filter(hasValue).map((row) => writeRowLine(row, values)));
      output?.finish();
      progress.stop();
    });
}

function openOutput(path: string): { write(lines: readonly string[]): void; finish(): void } {
  const target = new AtomicFile(path);
  const file = target.trying(() => realFileSystem.open(target.path, 'create'));
  let size = 0;
  return {
    write(lines) {
      const bytes = Buffer.from(lines.map((line) => `${line}\n`).join(''));
      target.trying(() => file.write(size, bytes));
      size += bytes.length;
    },
    finish: () => target.publish(file),
  };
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
  else if (dump.info.tables.length > 1) throw invalidOption(`Name the table to export. ${path} has: ${dump.names}.`);
  return [dump.rows((name) => name === (table ?? name), progress), valuesAt(dump.info.createdAt)];
}
