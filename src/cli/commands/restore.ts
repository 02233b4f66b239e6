import type { Command } from 'commander';
import type { Mode } from '../../admin/protocol.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import { Client } from '../client.js';
import { DumpReader } from '../dump-reader.js';
import { checkDumpPath, examples, flagsOf, modeOption, parseNames } from '../flags.js';
import { printJson } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { tellOutcome, Uploader } from '../uploader.js';

export function addRestore(program: Command): void {
  program
    .command('restore')
    .summary('Write the rows of a dump into a live cluster.')
    .description(
      'Write the rows of a dump into a live cluster, each with its deadline. A damaged file changes nothing, and tables that the file lacks are left alone. Unless --table names them, sessions are only added, and caches that are in use are left out.',
    )
    .argument('<file>', 'a dump on this machine', checkDumpPath)
    .option('--table <name>', 'only this table; may be repeated', parseNames)
    .addOption(modeOption('keep'))
    .option('--dry-run', 'say what would change, and change nothing')
    .addHelpText(
      'after',
      examples('tablemesh restore backup.tmd', 'tablemesh restore backup.tmd --table users --mode replace --dry-run'),
    )
    .action(async (file: string, _, command: Command) => {
      const {
        table: only,
        mode,
        dryRun = false,
        ...flags
      } = flagsOf<{ table?: string[]; mode: Mode; dryRun?: boolean }>(command);
      const progress = new ProgressBar('Checking');
      const dump = await DumpReader.open(file, progress);
      for (const table of only ?? []) dump.checkHas(table);
      const uploader = await Uploader.open(await Client.open(flags));
      progress.label = 'Sending';
      for await (const rows of dump.rows((name) => only?.includes(name) ?? !name.startsWith(RESERVED_LIVE), progress)) {
        for (const row of rows) uploader.add(row);
        await uploader.send();
      }
      const outcome = await uploader.commit({ mode, dryRun, ...(!only && { whole: true }) }, progress);
      const { written: restored, skipped, expired, deleted, leftOut = [] } = outcome;
      if (flags.json) await printJson({ restored, skipped, expired, deleted, leftOut, dryRun });
      else await tellOutcome('restore', outcome, dryRun);
    });
}
