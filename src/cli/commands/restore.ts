import { type Command, Option } from 'commander';
import type { Mode } from '../../admin/protocol.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import type { FileInfo } from '../../disk/dump-file.js';
import { chooseTables, FoundKeys } from '../../disk/restore-choice.js';
import { chooserOf } from '../../tables/restorer.js';
import { Client } from '../client.js';
import { DumpReader } from '../dump-reader.js';
import { checkPath, examples, flagsOf, modeOption, parseNames, prefixOption, reviveOption } from '../flags.js';
import { tellOutcome } from '../outcome.js';
import { printJson } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { keyToName } from '../rows/key.js';
import { type NamedKey, namedKeys } from '../rows/key-list.js';
import { Uploader } from '../uploader.js';

interface RestoreFlags {
  table?: string[];
  exclude?: string[];
  key?: string[];
  keysFrom?: string;
  prefix?: string[];
  mode?: Mode;
  revive?: number;
  dryRun?: boolean;
}

export function addRestore(program: Command): void {
  program
    .command('restore')
    .summary('Write the rows of a dump into a live cluster.')
    .description(
      'Write the rows of a dump into a live cluster, each with its deadline. A damaged file changes nothing, and tables that the file lacks are left alone. Unless --table names them, sessions are only added, and caches that are in use are left out.',
    )
    .argument('<file>', 'a dump on this machine, or - for standard input', checkPath)
    .option('--table <name>', 'only this table; may be repeated', parseNames)
    .option('--exclude <name>', 'every table but this; may be repeated', parseNames)
    .option('--key <key>', 'only this row; may be repeated', (key, earlier: string[] = []) => [...earlier, key])
    .addOption(
      new Option('--keys-from <file>', 'only these rows: a key to a line, or what diff --json printed').argParser(
        checkPath,
      ),
    )
    .addOption(prefixOption().conflicts(['key', 'keysFrom']))
    .addOption(modeOption('keep, or for named keys overwrite'))
    .addOption(reviveOption())
    .option('--dry-run', 'say what would change, and change nothing')
    .addHelpText(
      'after',
      examples(
        'tablemesh restore backup.tmd',
        'tablemesh restore backup.tmd --table users --key ann --key bob',
        'tablemesh restore backup.tmd --table users --mode replace --dry-run',
        'gunzip -c backup.tmd.gz | tablemesh restore -',
      ),
    )
    .action(async (file: string, _, command: Command) => {
      const flags = flagsOf<RestoreFlags>(command);
      const { table: only, exclude, keysFrom, prefix: prefixes, revive: reviveMs, dryRun = false } = flags;
      if (file === '-' && keysFrom === '-')
        throw invalidOption('Standard input can hold the dump or the keys, not both.');
      const named = await namedKeys(flags.key, keysFrom, only);
      const mode = flags.mode ?? (named ? 'overwrite' : 'keep');
      const found = new FoundKeys(named?.flatMap(({ keys }) => keys) ?? []);
      const progress = new ProgressBar('Checking');
      const dump = await DumpReader.open(file, progress, named && ((table, key) => found.note(table, key)));
      const tables = chooseTables(dump.info.tables, { tables: only, exclude, keys: named && [], prefixes }, dump.name);
      const keys = named && keysMeant(named, found, tables, mode);
      if (keys && mode !== 'replace') found.check(tables, keys, dump.name, '--mode replace');
      const isChosen = chooserOf({ keys, prefixes });
      const names = new Set(tables.map(({ name }) => name));
      const uploader = await Uploader.open(await Client.open(flags));
      progress.label = 'Sending';
      for await (const rows of dump.rows((name) => names.has(name), progress)) {
        for (const row of rows)
          if (!isChosen || row.entries.length === 0 || isChosen(row.entries[0].key)) uploader.add(row);
        await uploader.send();
      }
      const terms = { mode, dryRun, keys, prefixes, reviveMs, whole: !only && !isChosen, distinct: true };
      const outcome = await uploader.commit(terms, progress);
      const { written: restored, skipped, expired, deleted, leftOut } = outcome;
      if (flags.json) await printJson({ restored, skipped, expired, deleted, leftOut, tables: outcome.tables, dryRun });
      else await tellOutcome('restore', outcome, terms);
    });
}

/** Of each, the likeliest that the file has. Where it has none, `replace` deletes whichever the table has. */
function keysMeant(named: readonly NamedKey[], found: FoundKeys, tables: FileInfo['tables'], mode: Mode): Key[] {
  const own = named.filter(({ table }) => table === undefined || table === tables[0]?.name);
  if (own.length === 0)
    throw new TablemeshError('INVALID_VALUE', '--keys-from has no keys of that table. Nothing was changed.');
  return own.flatMap(
    ({ keys }) => keys.find((key) => found.has(tables, key)) ?? (mode === 'replace' ? keys : keyToName(keys)),
  );
}
