import type { Command } from 'commander';
import { download } from '../../admin/downloads.js';
import { type StoredRow, writeRow } from '../../admin/frames.js';
import { realRuntime } from '../../base/real-runtime.js';
import { RecordWriter } from '../../codec/records.js';
import { BlockWriter } from '../../disk/block-writer.js';
import { holdsRows } from '../../disk/dump-file.js';
import { realFileSystem } from '../../disk/file-system.js';
import { isLogout } from '../../replica/merging-store.js';
import { AtomicFile } from '../atomic-file.js';
import { allowStaleOption, type BackupFlags, startBackup } from '../backup.js';
import { Client } from '../client.js';
import { checkDumpPath, examples, flagsOf, parseNames } from '../flags.js';
import { count, formatBytes, printJson, say } from '../output.js';
import { ProgressBar } from '../progress-bar.js';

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
      const dump = new DumpWriter(file, client.cluster);
      const replaced = holdsRows(realFileSystem, file) ? file : undefined;
      const { job, rows: total } = await startBackup(client, flags, { tables: flags.table, logouts: true }, replaced);
      const progress = new ProgressBar('Dumping');
      let tables = 0;
      let rows = 0;
      for await (const batch of download(client, job, (passed) => progress.advance(passed, total))) {
        for (const row of batch) {
          dump.add(row);
          if (row.entries.length === 0) tables++;
          else if (!isLogout(row.entries)) rows++;
        }
      }
      const bytes = dump.finish();
      progress.stop();
      if (flags.json) await printJson({ tables, rows, bytes });
      else say(`Dumped ${count(rows, 'row')} of ${count(tables, 'table')} to ${file} (${formatBytes(bytes)}).`);
    });
}

/** A dump that is written as its rows arrive. */
class DumpWriter {
  readonly #target: AtomicFile;
  readonly #writer: BlockWriter;
  readonly #out = new RecordWriter();

  constructor(path: string, cluster: string) {
    const target = new AtomicFile(path);
    const label = { cluster, createdAt: realRuntime.now() };
    this.#target = target;
    this.#writer = target.trying(() =>
      BlockWriter.create(realFileSystem, target.path, 'dump', label, realRuntime.randomId()),
    );
  }

  add({ head, entries }: StoredRow): void {
    // An entry at a time, since all those of one row may not fit a block.
    for (const part of entries.length > 1 ? entries.map((entry) => [entry]) : [entries]) {
      writeRow(this.#out, { head, entries: part });
      if (this.#out.full) this.#target.trying(() => this.#writer.append(this.#out.take()));
    }
  }

  /** Returns the size of the file. */
  finish(): number {
    const writer = this.#writer;
    this.#target.trying(() => {
      if (this.#out.length > 0) writer.append(this.#out.take());
      writer.end();
    });
    this.#target.publish(writer.file);
    return writer.size;
  }
}
