import { statSync } from 'node:fs';
import type { Command } from 'commander';
import { download } from '../../admin/downloads.js';
import { invalidOption } from '../../base/options.js';
import { holdsRows } from '../../disk/dump-file.js';
import { realFileSystem } from '../../disk/file-system.js';
import { isLogout } from '../../replica/merging-store.js';
import { allowStaleOption, type BackupFlags, keepOption, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { DumpFolder } from '../dump-folder.js';
import { DumpWriter } from '../dump-writer.js';
import { checkPath, examples, flagsOf, parseNames } from '../flags.js';
import { count, formatBytes, printJson, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';

interface DumpFlags extends BackupFlags {
  table?: string[];
  keep?: number;
}

export function addDump(program: Command): void {
  program
    .command('dump')
    .summary('Back up a live cluster to a file, a folder or a pipe.')
    .description('Write the tables, as they stand at one moment, to a file on this machine. Writers go on meanwhile.')
    .argument(
      '<path>',
      'a file, which is replaced once the new one is verified; a folder, which gets a dated file; or - for standard output',
      checkPath,
    )
    .option('--table <name>', 'only this table; may be repeated', parseNames)
    .addOption(keepOption())
    .addOption(allowStaleOption())
    .addHelpText(
      'after',
      examples(
        'tablemesh dump backup.tmd',
        'tablemesh dump /backups --keep 14',
        'tablemesh dump - | gzip > backup.tmd.gz',
      ),
    )
    .action(async (path: string, _, command: Command) => {
      const flags = flagsOf<DumpFlags>(command);
      const { table: only, keep, json } = flags;
      if (path === '-' && (json || process.stdout.isTTY))
        throw invalidOption('With -, standard output is the dump. Send it to a pipe or a file, and leave out --json.');
      const isFolder = namesFolder(path, keep);
      const client = await Client.open(flags);
      const folder = isFolder ? new DumpFolder(path, client.cluster, only) : undefined;
      const file = folder?.nextPath() ?? path;
      const dump = new DumpWriter(file, client.cluster);
      const replaced = file !== '-' && holdsRows(realFileSystem, file) ? file : undefined;
      const { job, rows: total } = await startBackup(client, flags, { tables: only, logouts: true }, replaced);
      const progress = new ProgressBar('Dumping');
      let tables = 0;
      let rows = 0;
      for await (const batch of download(client, job, (passed) => progress.advance(passed, total))) {
        await dump.add(batch);
        for (const { entries } of batch) {
          if (entries.length === 0) tables++;
          else if (!isLogout(entries)) rows++;
        }
      }
      progress.label = 'Verifying';
      const bytes = await dump.finish();
      progress.stop();
      const where = file === '-' ? 'standard output' : file;
      if (!json) say(`Dumped ${count(rows, 'row')} of ${count(tables, 'table')} to ${where} (${formatBytes(bytes)}).`);
      const removed = keep === undefined ? [] : await folder?.prune(file, keep);
      if (json) await printJson({ tables, rows, bytes, ...(folder && { file, removed }) });
      else for (const old of removed ?? []) say(`Removed ${old}.`);
    });
}

/** One that is missing is a folder if it ends as one does, or if dumps are to be kept in it. */
function namesFolder(path: string, keep: number | undefined): boolean {
  let isFolder = /[\\/]$/.test(path) || (keep !== undefined && path !== '-' && !/\.tmd$/i.test(path));
  try {
    if (path !== '-') isFolder = statSync(path).isDirectory();
  } catch {
    // Writing there says what is wrong, if anything is.
  }
  if (keep !== undefined && !isFolder) throw invalidOption('--keep is for a folder of dated dumps. Name one.');
  return isFolder;
}
