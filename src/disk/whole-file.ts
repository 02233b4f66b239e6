import { type Cancel, type Runtime, runSteps, type Steps } from '../base/runtime.js';
import { RecordWriter } from '../codec/records.js';
import type { FileKind } from './block-format.js';
import { BlockWriter } from './block-writer.js';
import type { File, FileSystem } from './file-system.js';

export interface WholeFile {
  readonly kind: FileKind;
  readonly cluster: string;
  /** The name that it is written under. */
  readonly draft: string;
  /** Writes the records, and yields whenever `out` is full. */
  records(out: RecordWriter): Steps;
  /** The bytes that it must have reached before a step may end. */
  owed?(): number;
  /** In place of the file's own. */
  sync?(file: File, done: (error?: unknown) => void): void;
  /** Gives the draft its name, once it is whole and synced. */
  commit(): void;
}

/** Writes a dump or a snapshot in steps. If that fails or is cancelled, the draft is removed. */
export function writeWholeFile(
  files: FileSystem,
  runtime: Runtime,
  { kind, cluster, draft, records, owed, sync = (file, synced) => file.sync(synced), commit }: WholeFile,
  done: (bytes: number) => void,
  failed: (error: unknown) => void,
): Cancel {
  let writer: BlockWriter | undefined;
  let over = false;
  const abandon = (): void => {
    if (over) return;
    over = true;
    writer?.file.close();
    try {
      if (writer) files.remove(draft);
    } catch {
      // The failure that led here is the one to report.
    }
  };
  const fail = (error: unknown): void => {
    abandon();
    failed(error);
  };

  function* write(): Steps<BlockWriter> {
    const out = new RecordWriter();
    writer = BlockWriter.create(files, draft, kind, { cluster, createdAt: runtime.now() }, runtime.randomId());
    for (const _ of records(out)) {
      if (out.full) writer.append(out.take());
      if (writer.size >= (owed?.() ?? 0)) yield;
    }
    if (out.length > 0) writer.append(out.take());
    writer.end();
    return writer;
  }

  const finish = ({ file, size }: BlockWriter): void =>
    sync(file, (error) => {
      if (over) return;
      try {
        if (error) throw error;
        file.close();
        commit();
      } catch (cause) {
        return fail(cause);
      }
      over = true;
      done(size);
    });

  const cancel = runSteps(runtime, write(), finish, fail);
  return () => {
    cancel();
    abandon();
  };
}
