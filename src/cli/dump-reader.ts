import { createReadStream, statSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import type { StoredRow } from '../admin/frames.js';
import { invalidOption } from '../base/options.js';
import type { Key } from '../codec/entry.js';
import { type FileInfo, inspectDump, readDump } from '../disk/dump-file.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';
import { listNames, noSuchTable } from '../disk/restore-choice.js';
import { isLogout } from '../replica/merging-store.js';
import { nameOf } from './flags.js';
import type { ProgressBar } from './progress-bar.js';
import { ScratchFile } from './scratch-file.js';

/** A stream goes to a temporary file, since a dump is read more than once. */
async function openDump(path: string): Promise<File> {
  if (path === '-' && process.stdin.isTTY) throw invalidOption('Standard input is a terminal. Pipe a dump into it.');
  // The shell's `<(…)` gives such a path. Any other pipe may have no writer, and is refused as empty.
  if (path !== '-' && !(path.startsWith('/dev/') && statSync(path).isFIFO())) return realFileSystem.open(path, 'read');
  const scratch = new ScratchFile();
  for await (const bytes of path === '-' ? process.stdin : createReadStream(path)) scratch.append(bytes);
  return scratch.file;
}

/** A dump on this machine that has been checked from end to end. It stays open, so a new dump cannot take its place. */
export class DumpReader {
  readonly info: FileInfo;
  /** Its path, for messages. */
  readonly name: string;
  readonly #file: File;

  /** `-` is standard input. `visit` is shown each row's key. */
  static async open(
    path: string,
    progress: ProgressBar,
    visit?: (table: string, key: Key) => void,
  ): Promise<DumpReader> {
    const name = nameOf(path);
    try {
      const file = await openDump(path);
      const steps = inspectDump(file, name, (head, [{ key }]) => {
        progress.rows++;
        visit?.(head.name, key);
      });
      for (;;) {
        const step = steps.next();
        if (step.done) return new DumpReader(file, name, step.value);
        await setImmediate();
      }
    } catch (error) {
      throw fileError(`read ${name}`, error);
    }
  }

  private constructor(file: File, name: string, info: FileInfo) {
    this.#file = file;
    this.name = name;
    this.info = info;
  }

  /** The names of its tables, for an error. */
  get names(): string {
    return listNames(this.info.tables.map(({ name }) => name));
  }

  has(table: string): boolean {
    return this.info.tables.some(({ name }) => name === table);
  }

  checkHas(table: string): void {
    if (!this.has(table)) throw noSuchTable(this.info.tables, table, this.name);
  }

  /** A block at a time. Each table begins with a row that has no entries. */
  async *rows(wanted: (table: string) => boolean, progress: ProgressBar): AsyncGenerator<StoredRow[]> {
    const batch: StoredRow[] = [];
    let passed = 0;
    const add = (head: StoredRow['head'], entries: StoredRow['entries'] = []): void => {
      if (entries.length > 0 && !isLogout(entries)) passed++;
      if (wanted(head.name)) batch.push({ head, entries });
    };
    for (const _ of readDump(this.#file, this.name, add, add)) {
      progress.advance(passed, this.info.rows);
      yield batch.splice(0);
      await setImmediate();
    }
    yield batch;
  }
}
