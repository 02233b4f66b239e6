import { type StoredRow, writeRow } from '../admin/frames.js';
import { messageOf, TablemeshError } from '../base/error.js';
import { realRuntime } from '../base/real-runtime.js';
import { RecordWriter } from '../codec/records.js';
import { inspectFile } from '../disk/backups.js';
import { BlockWriter } from '../disk/block-writer.js';
import { AtomicFile } from './atomic-file.js';

/** Unlike a reader of rows that has seen enough, one that leaves a dump has a broken backup. */
async function send(bytes: Buffer): Promise<void> {
  process.stdout.removeAllListeners('error').on('error', () => {});
  const error = await new Promise((resolve) => process.stdout.write(bytes, resolve));
  if (error) throw new TablemeshError('FILE_ERROR', `The dump was not written whole: ${messageOf(error)}.`);
}

/** A dump that is written as its rows arrive. */
export class DumpWriter {
  /** Absent for standard output. */
  readonly #target: AtomicFile | undefined;
  readonly #writer: BlockWriter<{ write(position: number, bytes: Buffer): void }>;
  readonly #out = new RecordWriter();
  readonly #blocks: Buffer[] = [];

  constructor(path: string, cluster: string) {
    const label = { cluster, createdAt: realRuntime.now() };
    this.#target = path === '-' ? undefined : new AtomicFile(path);
    this.#writer = BlockWriter.begin(
      { write: (_, bytes) => this.#blocks.push(bytes) },
      'dump',
      label,
      realRuntime.randomId(),
    );
  }

  async add(rows: readonly StoredRow[]): Promise<void> {
    for (const { head, entries } of rows) {
      // An entry at a time, since all those of one row may not fit a block.
      for (const part of entries.length > 1 ? entries.map((entry) => [entry]) : [entries]) {
        writeRow(this.#out, { head, entries: part });
        if (this.#out.full) this.#writer.append(this.#out.take());
      }
    }
    await this.#drain();
  }

  /** A file takes its name once it has been read back and found whole. Returns the size. */
  async finish(): Promise<number> {
    if (this.#out.length > 0) this.#writer.append(this.#out.take());
    this.#writer.end();
    await this.#drain();
    if (this.#target) await inspectFile(this.#target.draft);
    this.#target?.publish();
    return this.#writer.size;
  }

  async #drain(): Promise<void> {
    for (const block of this.#blocks.splice(0)) await (this.#target ? this.#target.append(block) : send(block));
  }
}
