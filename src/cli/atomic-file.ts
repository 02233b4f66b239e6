import { dirname } from 'node:path';
import { realRuntime } from '../base/real-runtime.js';
import { targetOf } from '../disk/backups.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';
import { beforeExit } from './exit.js';

/** A file that is written under another name until it is whole and synced. */
export class AtomicFile {
  readonly draft: string;
  readonly #given: string;
  readonly #target: string;
  readonly #file: File;
  #size = 0;

  constructor(path: string) {
    this.#given = path;
    this.#target = targetOf(path);
    this.draft = `${this.#target}.${realRuntime.randomId().toString(36)}.tmp`;
    beforeExit(() => realFileSystem.remove(this.draft));
    this.#file = this.#trying(() => realFileSystem.open(this.draft, 'create'));
  }

  append(bytes: Buffer): void {
    this.#trying(() => this.#file.write(this.#size, bytes));
    this.#size += bytes.length;
  }

  publish(): void {
    this.#trying(() => {
      this.#file.syncNow();
      this.#file.close();
      realFileSystem.rename(this.draft, this.#target, dirname(this.#target));
    });
  }

  #trying<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      throw fileError(`write ${this.#given}`, error);
    }
  }
}
