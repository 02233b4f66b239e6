import { dirname } from 'node:path';
import { realRuntime } from '../base/real-runtime.js';
import { targetOf } from '../disk/backups.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';
import { beforeExit } from './exit.js';

/** A file that is written under another name until it is whole and synced. */
export class AtomicFile {
  /** The name that it is written under. */
  readonly path: string;
  readonly #given: string;
  readonly #target: string;

  constructor(path: string) {
    this.#given = path;
    this.#target = targetOf(path);
    this.path = `${this.#target}.${realRuntime.randomId().toString(36)}.tmp`;
    beforeExit(() => realFileSystem.remove(this.path));
  }

  publish(file: File): void {
    this.trying(() => {
      file.syncNow();
      file.close();
      realFileSystem.rename(this.path, this.#target, dirname(this.#target));
    });
  }

  trying<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      throw fileError(`write ${this.#given}`, error);
    }
  }
}
