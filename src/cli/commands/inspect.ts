import type { Command } from 'commander';
import { Columns } from '../columns.js';
import { DumpReader } from '../dump-reader.js';
import { checkPath, examples, flagsOf } from '../flags.js';
import { count, formatBytes, formatNumber, formatTime, print, printJson } from '../output.js';
import { printable } from '../printable.js';
import { ProgressBar } from '../progress-bar.js';

export function addInspect(program: Command): void {
  program
    .command('inspect')
    .summary('Verify a dump, and list its tables.')
    .description('Verify every checksum of a dump or a snapshot, and list its tables. It needs no cluster.')
    .argument('<file>', 'a dump on this machine, or - for standard input', checkPath)
    .addHelpText('after', examples('tablemesh inspect backup.tmd'))
    .action(async (file: string, _, command: Command) => {
      const progress = new ProgressBar('Checking');
      const { info } = await DumpReader.open(file, progress);
      progress.stop();
      if (flagsOf(command).json) return printJson(info);
      const { kind, cluster, createdAt, rows, bytes, tables } = info;
      const lines = new Columns(['TABLE', 'TYPE', 'ROWS'], ['ROWS']).lines(
        tables.map((table) => [table.name, table.type, formatNumber(table.rows)]),
      );
      await print([
        printable(
          `An intact ${kind} of cluster ${cluster}, made ${formatTime(createdAt)}: ${count(rows, 'row')}, ${formatBytes(bytes)}.`,
        ),
        ...(lines.length > 0 ? ['', ...lines] : []),
      ]);
    });
}
