import { dirname } from 'node:path';
import { type StoredRow, writeRow } from '../admin/frames.js';
import { realRuntime } from '../base/real-runtime.js';
import { RecordWriter } from '../codec/records.js';
import { BlockWriter } from '../disk/block-writer.js';
import { targetOf } from '../disk/dump-target.js';
import { fileError, realFileSystem } from '../disk/file-system.js';
import { beforeExit } from './exit.js';

/** A dump that is written as its rows arrive, under another name until it is whole and synced. */
export class DumpDraft {
  readonly #path: string;
  readonly #target: string;
  readonly #draft: string;
  readonly #writer: BlockWriter;
  readonly #out = new RecordWriter();

  constructor(path: string, cluster: string) {
    const id = realRuntime.randomId();
    this.#path = path;
    this.#target = targetOf(path);
    this.#draft = `${this.#target}.${id.toString(36)}.tmp`;
    const label = { cluster, createdAt: realRuntime.now() };
    this.#writer = this.#trying(() => BlockWriter.create(realFileSystem, this.#draft, 'dump', label, id));
    beforeExit(() => realFileSystem.remove(this.#draft));
  }

  add({ head, entries }: StoredRow): void {
    // An entry at a time, since all those of one row may not fit a block.
    for (const part of entries.length > 1 ? entries.map((entry) => [entry]) : [entries]) {
      writeRow(this.#out, { head, entries: part });
      if (this.#out.full) this.#trying(() => this.#writer.append(this.#out.take()));
    }
  }

  /** Returns the size of the file. */
  finish(): number {
    const writer = this.#writer;
    this.#trying(() => {
      if (this.#out.length > 0) writer.append(this.#out.take());
      writer.end();
      writer.file.syncNow();
      writer.file.close();
      realFileSystem.rename(this.#draft, this.#target, dirname(this.#target));
    });
    return writer.size;
  }

  #trying<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      throw fileError(`write ${this.#path}`, error);
    }
  }
}
