import type { Command } from 'commander';
import { rowsOfJob, valuesAt } from '../../admin/downloads.js';
import type { RowsAndValues } from '../../admin/rows.js';
import { messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import { invalidOption } from '../../base/options.js';
import { tableKeyOf } from '../../codec/array-key.js';
import { Mask } from '../../dashboard/mask.js';
import { allowStaleOption, type BackupFlags, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { Columns } from '../columns.js';
import { type Difference, differences } from '../differences.js';
import { DumpReader } from '../dump-reader.js';
import { exit } from '../exit.js';
import { type CommonFlags, checkPath, examples, flagsOf, parseNames } from '../flags.js';
import { formatNumber, print, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { showKey } from '../rows/line.js';
import { toTagged } from '../rows/tagged-json.js';

type DiffFlags = CommonFlags & BackupFlags & { table?: string[]; reveal?: boolean };

/** As for the system's `diff`, so that a script can tell a failure from a difference. */
const DIFFERS = 1;
const TROUBLE = 2;

export function addDiff(program: Command): void {
  program
    .command('diff')
    .summary('Show the rows that differ between a dump and the cluster, or two dumps.')
    .description(
      'Show each row whose value was added, changed or removed since a dump. It exits with 0 if there is none, 1 if there are some, and 2 if it fails.',
    )
    .argument('<before>', 'a dump on this machine, or - for standard input', checkPath)
    .argument('[after]', 'a later one (default: the live cluster)', checkPath)
    .option('--table <name>', 'only this table; may be repeated', parseNames)
    .option('--reveal', 'show the ids and values of sessions, and the values of the config')
    .addOption(allowStaleOption())
    .addHelpText(
      'after',
      examples('tablemesh diff monday.tmd', 'tablemesh diff monday.tmd tuesday.tmd --table users --json'),
    )
    .action((before: string, after: string | undefined, _, command: Command) =>
      diff(before, after, flagsOf(command)).catch((error) => exit(TROUBLE, messageOf(error))),
    );
}

async function diff(first: string, second: string | undefined, flags: DiffFlags): Promise<void> {
  if (first === '-' && second === '-') throw invalidOption('Standard input can hold only one of the dumps.');
  const { table: only, json, reveal = false } = flags;
  const progress = new ProgressBar('Checking', true);
  const rowsOf = (dump: DumpReader): RowsAndValues => [
    dump.rows((name) => only?.includes(name) ?? !name.startsWith(RESERVED_LIVE), progress),
    valuesAt(dump.info.createdAt),
  ];
  const before = await DumpReader.open(first, progress);
  const after = await (second === undefined ? Client.open(flags) : DumpReader.open(second, progress));
  const held: string[] = [];
  for (const table of only ?? []) {
    if (after instanceof Client ? (await after.ask('describe', { table })).type : after.has(table)) held.push(table);
    else if (!before.has(table))
      throw new TablemeshError(
        'NOT_FOUND',
        `Neither side has a table ${JSON.stringify(table)}. ${before.name} has: ${before.names}.`,
      );
  }
  const later = async (): Promise<RowsAndValues> => {
    if (after instanceof DumpReader) return rowsOf(after);
    const backup = await startBackup(after, flags, { tables: only && held }, undefined);
    return [rowsOfJob(after, backup, progress), valuesAt(backup.now)];
  };

  progress.label = 'Comparing';
  const mask = new Mask(reveal);
  const columns = new Columns(['TABLE', 'CHANGE', 'KEY', 'VALUE']);
  const widest = (only ?? before.info.tables.map(({ name }) => name)).reduce(
    (most, { length }) => Math.max(most, length),
    0,
  );
  const counts = new Map<string, Record<Difference['change'], number>>();
  const masked = ({ head: { name: table, type }, key, change, ...sides }: Difference) => ({
    table,
    key: mask.key({ table, type }, key),
    change,
    ...Object.fromEntries(Object.entries(sides).map(([side, value]) => [side, mask.value({ table, type }, value)])),
  });
  for await (const found of differences(() => rowsOf(before), later)) {
    for (const { head, change } of found) {
      const own = counts.get(head.name) ?? { added: 0, changed: 0, removed: 0 };
      own[change]++;
      counts.set(head.name, own);
      process.exitCode = DIFFERS;
    }
    const rows = found.map(masked);
    await print(
      json
        ? rows.map((row) => toTagged({ ...row, key: tableKeyOf(row.key) }))
        : columns.lines(
            rows.map(({ table, change, key, ...sides }) => [
              table.padEnd(widest),
              change.padEnd('changed'.length),
              showKey(key),
              Object.values(sides).map(toTagged).join(' -> '),
            ]),
          ),
    );
  }
  progress.stop();
  if (json) return;
  if (counts.size === 0) say('No row differs.');
  for (const [table, own] of counts)
    say(
      `${table}: ${Object.entries(own)
        .map(([change, rows]) => `${formatNumber(rows)} ${change}`)
        .join(', ')}.`,
    );
}
