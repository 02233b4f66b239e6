import type { Command } from 'commander';
import { download } from '../../admin/downloads.js';
import { holdsRows } from '../../disk/dump-file.js';
import { realFileSystem } from '../../disk/file-system.js';
import { isLogout } from '../../replica/merging-store.js';
import { allowStaleOption, type BackupFlags, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { DumpDraft } from '../dump-draft.js';
import { checkDumpPath, examples, flagsOf, parseNames } from '../flags.js';
import { count, formatBytes, printJson, say } from '../output.js';
import { Progress } from '../progress.js';

export function addDump(program: Command): void {
  program
    .command('dump')
    .summary('Back up a live cluster to a file.')
    .description('Write the tables, as they stand at one moment, to a file on this machine. Writers go on meanwhile.')
    .argument('<file>', 'where to write; a file that is there is replaced once the new one is whole', checkDumpPath)
    .option('--table <name>', 'only this table; may be repeated', parseNames)
    .addOption(allowStaleOption())
    .addHelpText('after', examples('tablemesh dump backup.tmd', 'tablemesh dump users.tmd --table users'))
    .action(async (file: string, _, command: Command) => {
      const flags = flagsOf<BackupFlags & { table?: string[] }>(command);
      const client = await Client.open(flags);
      const draft = new DumpDraft(file, client.cluster);
      const replaced = holdsRows(realFileSystem, file) ? file : undefined;
      const { job, rows: total } = await startBackup(client, flags, { tables: flags.table, logouts: true }, replaced);
      const progress = new Progress('Dumping');
      let tables = 0;
      let rows = 0;
      for await (const batch of download(client, job, (passed) => progress.advance(passed, total))) {
        for (const row of batch) {
          draft.add(row);
          if (row.entries.length === 0) tables++;
          else if (!isLogout(row.entries)) rows++;
        }
      }
      const bytes = draft.finish();
      progress.stop();
      if (flags.json) await printJson({ tables, rows, bytes });
      else say(`Dumped ${count(rows, 'row')} of ${count(tables, 'table')} to ${file} (${formatBytes(bytes)}).`);
    });
}
