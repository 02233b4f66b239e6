import { type StoredRow, writeRow } from '../admin/frames.js';
import { realRuntime } from '../base/real-runtime.js';
import { RecordWriter } from '../codec/records.js';
import { BlockWriter } from '../disk/block-writer.js';
import { realFileSystem } from '../disk/file-system.js';
import { Draft } from './draft.js';

/** A dump that is written as its rows arrive. */
export class DumpDraft {
  readonly #draft: Draft;
  readonly #writer: BlockWriter;
  readonly #out = new RecordWriter();

  constructor(path: string, cluster: string) {
    const draft = new Draft(path);
    const label = { cluster, createdAt: realRuntime.now() };
    this.#draft = draft;
    this.#writer = draft.trying(() =>
      BlockWriter.create(realFileSystem, draft.path, 'dump', label, realRuntime.randomId()),
    );
  }

  add({ head, entries }: StoredRow): void {
    // An entry at a time, since all those of one row may not fit a block.
    for (const part of entries.length > 1 ? entries.map((entry) => [entry]) : [entries]) {
      writeRow(this.#out, { head, entries: part });
      if (this.#out.full) this.#draft.trying(() => this.#writer.append(this.#out.take()));
    }
  }

  /** Returns the size of the file. */
  finish(): number {
    const writer = this.#writer;
    this.#draft.trying(() => {
      if (this.#out.length > 0) writer.append(this.#out.take());
      writer.end();
    });
    this.#draft.publish(writer.file);
    return writer.size;
  }
}
