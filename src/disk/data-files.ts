import { basename, join } from 'node:path';
import { TablemeshError } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import type { RecordSink } from '../codec/records.js';
import { BlockReader } from './block-reader.js';
import { BlockWriter } from './block-writer.js';
import type { File, FileSystem } from './file-system.js';
import { LOCK_NAME } from './folder-lock.js';

type Kind = 'snapshot' | 'log';

const NAME = /^(snapshot|log)-(\d{8,})(\.tmp)?$/;

/** Whether a node would take a file of that name for one of its own, in a folder with these files. */
export function isDataFile(name: string, siblings: () => readonly string[]): boolean {
  const isLog = (other: string): boolean => NAME.exec(other)?.[1] === 'log';
  return (NAME.test(name) || LOCK_NAME.test(name)) && siblings().some(isLog);
}

/**
 * The files of a data folder. Log N holds what happened from the moment that snapshot N began, and the first log has
 * no snapshot. So the state is the newest snapshot, then the log of its number and each later one.
 */
export class DataFiles {
  readonly files: FileSystem;
  readonly folder: string;
  readonly cluster: string;
  readonly #runtime: Runtime;
  readonly #advice: string;
  /** This node's lock, and that of any contender that had yet to step back. */
  readonly #locks: readonly string[];

  constructor(files: FileSystem, folder: string, cluster: string, runtime: Runtime) {
    this.files = files;
    this.folder = folder;
    this.cluster = cluster;
    this.#runtime = runtime;
    this.#advice = `Nothing was deleted. Move ${folder} aside and start again: the node refills from its peers, or you can restore a dump.`;
    this.#locks = files.list(folder).filter((name) => LOCK_NAME.test(name));
  }

  /** Throws unless the folder is still this node's, and holds that log. An open file takes writes even once removed. */
  checkHeld(log?: number): void {
    const names = this.files.list(this.folder);
    if (this.#locks.length > 0 && !this.#locks.some((name) => names.includes(name))) {
      throw new Error(
        "this node's lock is gone, so the folder was emptied or another node has taken it. Restart this node, once its peers or a dump hold its rows",
      );
    }
    if (log !== undefined && !names.includes(basename(this.path('log', log))))
      throw new Error('its log was removed. Leave the files of a dataDir to the node');
  }

  path(kind: Kind, number: number): string {
    return join(this.folder, `${kind}-${String(number).padStart(8, '0')}`);
  }

  draft(kind: Kind, number: number): string {
    return `${this.path(kind, number)}.tmp`;
  }

  /** Gives a synced draft its name. */
  publish(kind: Kind, number: number): void {
    this.files.rename(this.draft(kind, number), this.path(kind, number), this.folder);
  }

  /** A synced, empty log, as a draft. */
  draftLog(number: number): BlockWriter {
    const label = { cluster: this.cluster, createdAt: this.#runtime.now() };
    this.files.remove(this.draft('log', number));
    const writer = BlockWriter.create(this.files, this.draft('log', number), 'log', label, this.#runtime.randomId());
    try {
      writer.file.syncNow();
    } catch (error) {
      writer.file.close();
      throw error;
    }
    return writer;
  }

  /** Removes drafts, and what the snapshot of that number has made obsolete. */
  tidy(snapshot: number): void {
    for (const { name, number, isDraft } of this.#list()) {
      if (isDraft || number < snapshot) this.files.remove(join(this.folder, name));
    }
  }

  /** Replays the folder into `sink`, and opens its last log for more. Changes nothing unless all of it could be read. */
  load(sink: RecordSink, log: Log): { writer: BlockWriter; number: number; snapshotBytes: number; logBytes: number } {
    const found = this.#list();
    const numbers = (kind: Kind, drafts: boolean): number[] =>
      found.filter((file) => file.kind === kind && file.isDraft === drafts).map(({ number }) => number);
    const snapshot = Math.max(0, ...numbers('snapshot', false));
    const logs = numbers('log', false);
    const first = Math.max(1, snapshot);
    const last = Math.max(first, ...logs);
    if (snapshot === 0 && logs.length === 0) {
      this.draftLog(1).file.close();
      this.publish('log', 1);
      logs.push(1);
    }
    // After a failure of the disk, the log gets its name just after its snapshot does.
    const unnamed = !logs.includes(snapshot) && last === snapshot && numbers('log', true).includes(snapshot);
    for (let number = first; number <= last && !unnamed; number++) {
      if (logs.includes(number)) continue;
      const missing =
        snapshot === 0 && number === 1 ? this.path('snapshot', Math.min(...logs)) : this.path('log', number);
      throw new TablemeshError('CORRUPT_FILE', `${missing} is missing. ${this.#advice}`);
    }

    let snapshotBytes = 0;
    let logBytes = 0;
    if (snapshot > 0)
      snapshotBytes = this.#read(this.path('snapshot', snapshot), 'snapshot', (reader) => [...reader.whole(sink)]).size;
    for (let number = first; number < last; number++) {
      logBytes += this.#read(this.path('log', number), 'log', (reader) => reader.log(sink, false)).size;
    }
    const { salt, position, size } = this.#read(
      unnamed ? this.draft('log', last) : this.path('log', last),
      'log',
      (reader) => reader.log(sink, true),
    );

    this.checkHeld();
    if (unnamed) this.publish('log', last);
    this.tidy(snapshot);
    const file = this.files.open(this.path('log', last), 'update');
    if (position < size) {
      log.warn('Dropped a torn record at the end of the log', { file: this.path('log', last), bytes: size - position });
      file.truncate(position);
    }
    file.syncNow();
    return {
      writer: new BlockWriter(file, salt, position),
      number: last,
      snapshotBytes,
      logBytes: logBytes + position,
    };
  }

  #read(path: string, kind: Kind, read: (reader: BlockReader) => unknown): BlockReader {
    const file: File = this.files.open(path, 'read');
    try {
      const reader = new BlockReader(file, path, [kind], this.#advice);
      if (reader.label.cluster !== this.cluster) {
        throw new TablemeshError(
          'WRONG_CLUSTER',
          `${this.folder} belongs to cluster ${JSON.stringify(reader.label.cluster)}, not ${JSON.stringify(this.cluster)}. Check the cluster and dataDir options.`,
        );
      }
      read(reader);
      return reader;
    } finally {
      file.close();
    }
  }

  #list(): { name: string; kind: string; number: number; isDraft: boolean }[] {
    return this.files.list(this.folder).flatMap((name) => {
      const parts = NAME.exec(name);
      return parts ? [{ name, kind: parts[1], number: Number(parts[2]), isDraft: parts[3] !== undefined }] : [];
    });
  }
}
