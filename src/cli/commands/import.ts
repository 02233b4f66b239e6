import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Mode } from '../../admin/protocol.js';
import { TablemeshError } from '../../base/error.js';
import { invalidOption, TEXT } from '../../base/options.js';
import { Client } from '../client.js';
import { Destination } from '../destination.js';
import { unlessInterrupted } from '../exit.js';
import {
  type CommonFlags,
  encodingOption,
  examples,
  flagsOf,
  modeOption,
  obeying,
  parseDuration,
  parseName,
  reviveOption,
} from '../flags.js';
import { type FileFlags, FORMATS, fileImport, type Import } from '../import-file.js';
import { tellOutcome } from '../outcome.js';
import { count, printJson, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';
import { Redis } from '../redis.js';
import { RedisRows } from '../redis-rows.js';
import { parseCellType } from '../rows/cell-types.js';
import { Uploader } from '../uploader.js';

interface ImportFlags extends FileFlags {
  match?: string;
  ttl?: number;
  revive?: number;
  mode?: Mode;
  dryRun?: boolean;
}

/** Even a mistyped one, since an error about a file would print its password. */
const URL_LIKE = /^rediss?:|:\/\/|:.*@/i;

export function addImport(program: Command): void {
  program
    .command('import')
    .summary('Write rows into a table, from JSON, CSV, mongoexport or Redis.')
    .description(
      'Write rows into a table: what export printed, a JSON array, JSON Lines, CSV or TSV of your own, a file of mongoexport, or the strings and hashes of a Redis. If any row is bad, none is written.',
    )
    .argument('<table>', 'the name of the table, which is created if it is missing', parseName)
    .argument('<source>', 'a file on this machine, - for standard input, or redis://host')
    .option('--key <field>', 'the field, column, dotted path or tuple position from 0 that holds the key')
    .addOption(new Option('--format <format>', 'of the file (default: by its extension, or json)').choices(FORMATS))
    .option('--type <column=type>', 'read a column as a number, date, boolean or json; may be repeated', parseCellType)
    .addOption(encodingOption())
    .option('--match <pattern>', "only the keys of Redis that match, such as 'user:*'", obeying(TEXT))
    .option('--ttl <time>', 'rows that bring no deadline expire after this long', parseDuration)
    .addOption(reviveOption())
    .addOption(modeOption('overwrite'))
    .option('--dry-run', 'check the rows, say what would change, and change nothing')
    .addHelpText(
      'after',
      examples(
        'tablemesh import users users.json --key contact.email',
        'tablemesh import products list.csv --key sku --type price=number',
        'tablemesh import orders orders.json --format mongo',
        "tablemesh import users redis://10.0.0.9 --match 'user:*'",
        'tablemesh export users | tablemesh import users-copy -',
      ),
    )
    .action(async (table: string, source: string, _, command: Command) => {
      const flags = flagsOf<ImportFlags>(command);
      const { mode = 'overwrite', revive: reviveMs, dryRun = false } = flags;
      if (table.includes('://') && URL_LIKE.test(table))
        throw invalidOption('Name the table first, and then the source.');
      const isRedis = URL_LIKE.test(source) && !existsSync(source);
      if (!isRedis && flags.match !== undefined)
        throw invalidOption('--match is for the keys of a Redis. Leave it out.');
      const send = isRedis ? await redisImport(source, flags) : fileImport(source, flags);
      const client = await Client.open(flags);
      const destination = await Destination.open(client, table, flags.ttl);
      const uploader = await Uploader.open(client);
      const progress = new ProgressBar('Reading');
      let passed: Awaited<ReturnType<Import>>;
      try {
        passed = await send(destination, uploader, progress);
        // As when the command that was to fill the pipe has failed.
        if (uploader.rows === 0 && mode === 'replace')
          throw new TablemeshError(
            'INVALID_VALUE',
            'There are no rows, so --mode replace would empty the table. Check the input.',
          );
        uploader.add({ head: destination.head(), entries: [] });
        await uploader.drain();
        if (passed.wasStream) await unlessInterrupted();
      } catch (error) {
        throw error instanceof TablemeshError
          ? new TablemeshError(error.code, `${error.message} Nothing was imported.`)
          : error;
      }
      const terms = { mode, dryRun, reviveMs };
      const outcome = await uploader.commit(terms, progress);
      const { written: imported, skipped, expired, deleted, repeated, tables } = outcome;
      const { titleLines, otherTypes } = passed;
      if (flags.json)
        return printJson({ imported, skipped, expired, deleted, repeated, tables, titleLines, otherTypes, dryRun });
      await tellOutcome('import', outcome, terms);
      if (repeated > 0)
        say(`${count(repeated, 'row')} repeated a key. The last row of each key ${dryRun ? 'would win' : 'won'}.`);
      if (titleLines) say(`Passed over ${count(titleLines, 'line')} above the header.`);
      for (const [type, keys] of Object.entries(otherTypes ?? {}))
        say(`Left out ${count(keys, 'key')} of type ${type}. Only strings and hashes are copied.`);
    });
}

async function redisImport(url: string, flags: CommonFlags & ImportFlags): Promise<Import> {
  const { match = '*', type = new Map(), timeout } = flags;
  const needless = (['key', 'format', 'encoding'] as const).find((flag) => flags[flag] !== undefined);
  if (needless) throw invalidOption(`--${needless} is for files. Leave it out for Redis.`);
  const source = new RedisRows(await Redis.connect(url, timeout), type);
  return async (destination, uploader, progress) => {
    for await (const rows of source.batches(match)) {
      for (const { key, value, endsAt } of rows)
        uploader.add(destination.ownRow(key, value, endsAt && destination.deadlineAt(endsAt)));
      progress.rows += rows.length;
      await uploader.send();
    }
    return { otherTypes: source.leftOut };
  };
}
