import { createReadStream, statSync } from 'node:fs';
import type { Command } from 'commander';
import type { StoredRow } from '../../admin/frames.js';
import type { Mode } from '../../admin/protocol.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption } from '../../base/options.js';
import type { Key } from '../../codec/entry.js';
import { fileError } from '../../disk/file-system.js';
import { fieldOf } from '../../tables/pattern.js';
import { Client } from '../client.js';
import { Destination } from '../destination.js';
import { unlessInterrupted } from '../exit.js';
import { encodingOption, examples, flagsOf, modeOption, parseDuration, parseName } from '../flags.js';
import { count, printJson, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { checkRow, type JsonRow } from '../rows/check.js';
import { EXPORT_LIMITS, type NumberedRow, readRows } from '../rows/file.js';
import { isRowLine, readRowLine } from '../rows/line.js';
import { tellOutcome, Uploader } from '../uploader.js';

interface ImportFlags {
  key?: string;
  encoding?: string;
  ttl?: number;
  mode: Mode;
  dryRun?: boolean;
}

export function addImport(program: Command): void {
  program
    .command('import')
    .summary('Write the rows of a JSON or JSON Lines file into a table.')
    .description(
      'Write rows into a table: what export printed, or a JSON array or JSON Lines of your own. If any row is bad, none is written.',
    )
    .argument('<table>', 'the name of the table, which is created if it is missing', parseName)
    .argument('<file>', 'a file on this machine, or - for standard input')
    .option('--key <field>', 'for rows of your own: the field, or tuple position from 0, that holds the key')
    .addOption(encodingOption())
    .option('--ttl <time>', 'rows that bring no deadline expire after this long', parseDuration)
    .addOption(modeOption('overwrite'))
    .option('--dry-run', 'check the file, say what would change, and change nothing')
    .addHelpText(
      'after',
      examples(
        'tablemesh import users users.json --key email',
        'tablemesh export users | tablemesh import users-copy -',
      ),
    )
    .action(async (table: string, file: string, _, command: Command) => {
      const { key, encoding, ttl, mode, dryRun = false, ...flags } = flagsOf<ImportFlags>(command);
      const size = sizeOf(file);
      const client = await Client.open(flags);
      const destination = await Destination.open(client, table, ttl);
      const uploader = await Uploader.open(client);
      const progress = new ProgressBar('Reading');
      try {
        await sendRows(file, size, { key, encoding }, { destination, uploader, progress });
        // As when the command that was to fill the pipe has failed.
        if (uploader.rows === 0 && mode === 'replace')
          throw new TablemeshError(
            'INVALID_VALUE',
            'There are no rows, so --mode replace would empty the table. Check the input.',
          );
        await uploader.drain();
        if (size === 0) await unlessInterrupted();
      } catch (error) {
        throw error instanceof TablemeshError
          ? new TablemeshError(error.code, `${error.message} Nothing was imported.`)
          : error;
      }
      const outcome = await uploader.commit({ mode, dryRun }, progress);
      const { written: imported, skipped, expired, deleted, repeated } = outcome;
      if (flags.json) return printJson({ imported, skipped, expired, deleted, repeated, dryRun });
      await tellOutcome('import', outcome, dryRun);
      if (repeated > 0)
        say(`${count(repeated, 'row')} repeated a key. The last row of each key ${dryRun ? 'would win' : 'won'}.`);
    });
}

/** 0 if it is a stream. */
function sizeOf(file: string): number {
  try {
    return file === '-' ? 0 : statSync(file).size;
  } catch (error) {
    throw fileError(`read ${file}`, error);
  }
}

async function sendRows(
  file: string,
  size: number,
  { key: given, encoding }: Pick<ImportFlags, 'key' | 'encoding'>,
  { destination, uploader, progress }: { destination: Destination; uploader: Uploader; progress: ProgressBar },
): Promise<void> {
  const name = file === '-' ? 'standard input' : file;
  const stream = file === '-' ? undefined : createReadStream(file);
  const key = /^(0|[1-9]\d{0,8})$/.test(given ?? '') ? Number(given) : (given ?? destination.keyField);
  let convert: ((row: NumberedRow) => StoredRow) | undefined;
  // What export prints for a table with no rows is nothing at all. With --key, that is taken for a mistake.
  const options = { name, key, encoding, checkKeys: false, mayBeEmpty: given === undefined, limits: EXPORT_LIMITS };
  for await (const numbered of readRows(stream ?? process.stdin, options)) {
    convert ??= converterFor(numbered.row, key, destination, name);
    uploader.add(convert(numbered));
    progress.rows++;
    if (stream && size > 0) progress.share = Math.min(1, stream.bytesRead / size);
    if (uploader.full) await uploader.send();
  }
  uploader.add({ head: destination.head(), entries: [] });
}

/** The first row says which kind the file holds. */
function converterFor(
  first: JsonRow,
  key: string | number | undefined,
  destination: Destination,
  name: string,
): (row: NumberedRow) => StoredRow {
  const exported = isRowLine(first) && (key === undefined || fieldOf(first, key) === undefined);
  if (!exported && key === undefined) {
    const choice = Array.isArray(first) ? 'the position, from 0,' : 'the field';
    throw invalidOption(`The rows of ${name} are not as export writes them, so name ${choice} of their key in --key.`);
  }
  return ({ row, line }) => {
    let where = '';
    try {
      checkRow(row, line, exported ? 'key' : key);
      where = `line ${line}: `;
      return exported
        ? destination.exportedRow(readRowLine(row))
        : destination.ownRow(fieldOf(row, key as string) as Key, row);
    } catch (error) {
      if (!(error instanceof TablemeshError)) throw error;
      throw new TablemeshError(error.code, `Cannot import ${name}: ${where}${error.message}`);
    }
  };
}
