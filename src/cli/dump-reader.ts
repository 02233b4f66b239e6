import { setImmediate } from 'node:timers/promises';
import type { StoredRow } from '../admin/frames.js';
import { listNames } from '../admin/protocol.js';
import { TablemeshError } from '../base/error.js';
import { type FileInfo, inspectDump, readDump } from '../disk/dump-file.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';
import { isLogout } from '../replica/merging-store.js';
import type { ProgressBar } from './progress-bar.js';

/** A dump on this machine that has been checked from end to end. It stays open, so a new dump cannot take its place. */
export class DumpReader {
  readonly info: FileInfo;
  readonly #file: File;
  readonly #path: string;

  static async open(path: string, progress: ProgressBar): Promise<DumpReader> {
    try {
      const file = realFileSystem.open(path, 'read');
      const steps = inspectDump(file, path, () => progress.rows++);
      for (;;) {
        const step = steps.next();
        if (step.done) return new DumpReader(file, path, step.value);
        await setImmediate();
      }
    } catch (error) {
      throw fileError(`read ${path}`, error);
    }
  }

  private constructor(file: File, path: string, info: FileInfo) {
    this.#file = file;
    this.#path = path;
    this.info = info;
  }

  /** The names of its tables, for an error. */
  get names(): string {
    return listNames(this.info.tables.map(({ name }) => name));
  }

  checkHas(table: string): void {
    if (this.info.tables.some(({ name }) => name === table)) return;
    throw new TablemeshError(
      'NOT_FOUND',
      `${this.#path} has no table ${JSON.stringify(table)}. Use one of its own: ${this.names}.`,
    );
  }

  /** A block at a time. Each table begins with a row that has no entries. */
  async *rows(wanted: (table: string) => boolean, progress: ProgressBar): AsyncGenerator<StoredRow[]> {
    const batch: StoredRow[] = [];
    let passed = 0;
    const add = (head: StoredRow['head'], entries: StoredRow['entries'] = []): void => {
      if (entries.length > 0 && !isLogout(entries)) passed++;
      if (wanted(head.name)) batch.push({ head, entries });
    };
    for (const _ of readDump(this.#file, this.#path, add, add)) {
      progress.advance(passed, this.info.rows);
      yield batch.splice(0);
      await setImmediate();
    }
    yield batch;
  }
}
