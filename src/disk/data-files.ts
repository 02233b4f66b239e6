import { basename, join } from 'node:path';
import { codeOf, TablemeshError } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import type { RecordSink } from '../codec/records.js';
import { BlockReader } from './block-reader.js';
import { BlockWriter } from './block-writer.js';
import type { File, FileSystem } from './file-system.js';
import { LOCK_NAME } from './folder-lock.js';

type Kind = 'snapshot' | 'log';

const NAME = /^(snapshot|log|newest)-(\d{8,})(\.tmp)?$/;

export interface Replayed {
  /** The numbers of the snapshot, or 0, and of the last log. */
  readonly snapshot: number;
  readonly number: number;
  /** That log is still a draft. */
  readonly unnamed: boolean;
  readonly tail: BlockReader;
  readonly snapshotBytes: number;
  readonly logBytes: number;
}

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

  path(kind: Kind | 'newest', number: number): string {
    return join(this.folder, `${kind}-${String(number).padStart(8, '0')}`);
  }

  draft(kind: Kind, number: number): string {
    return `${this.path(kind, number)}.tmp`;
  }

  /** Gives a synced draft its name. */
  publish(kind: Kind, number: number): void {
    this.files.rename(this.draft(kind, number), this.path(kind, number), this.folder);
    if (kind === 'log') this.#markNewest(number);
  }

  /** A synced, empty log, as a draft. The log before it must be synced up to `previousBytes`. */
  draftLog(number: number, previousBytes = 0): BlockWriter {
    const label = { cluster: this.cluster, createdAt: this.#runtime.now(), previousBytes };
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
    for (const { name, kind, number, isDraft } of this.#list()) {
      if (isDraft || (number < snapshot && kind !== 'newest')) this.files.remove(join(this.folder, name));
    }
  }

  /** Gives the folder's records to `sink`, and changes nothing. Returns nothing if no node has used the folder. */
  replay(sink: Partial<RecordSink>): Replayed | undefined {
    const found = this.#list();
    const numbers = (kind: string, drafts = false): number[] =>
      found.filter((file) => file.kind === kind && file.isDraft === drafts).map(({ number }) => number);
    const snapshot = Math.max(0, ...numbers('snapshot'));
    const logs = numbers('log');
    const first = Math.max(1, snapshot);
    const last = Math.max(snapshot, ...logs, ...numbers('newest'));
    if (last === 0) return undefined;
    // After a failure of the disk, the log gets its name just after its snapshot does.
    const unnamed = !logs.includes(snapshot) && last === snapshot && numbers('log', true).includes(snapshot);
    for (let number = first; number <= last && !unnamed; number++) {
      if (logs.includes(number)) continue;
      const lacksSnapshot = snapshot === 0 && number === 1 && last > 1;
      const missing = lacksSnapshot ? this.path('snapshot', Math.min(last, ...logs)) : this.path('log', number);
      throw new TablemeshError('CORRUPT_FILE', `${missing} is missing. ${this.#advice}`);
    }

    const paths = snapshot > 0 ? [this.path('snapshot', snapshot)] : [];
    for (let number = first; number <= last; number++)
      paths.push(unnamed ? this.draft('log', number) : this.path('log', number));
    const opened: File[] = [];
    try {
      // All at once, since a node that holds the folder may compact it meanwhile.
      for (const path of paths) opened.push(this.files.open(path, 'read'));
      const readers = opened.map((file, at) => {
        const reader = this.#reader(file, paths[at], snapshot > 0 && at === 0 ? 'snapshot' : 'log');
        if (reader.kind === 'snapshot') Array.from(reader.whole(sink));
        else reader.log(sink, at === paths.length - 1);
        return reader;
      });
      for (let at = snapshot > 0 ? 2 : 1; at < readers.length; at++) readers[at - 1].checkFollowedBy(readers[at]);
      const bytes = (kind: Kind): number =>
        readers.reduce((sum, reader) => sum + (reader.kind === kind ? reader.position : 0), 0);
      return {
        snapshot,
        number: last,
        unnamed,
        tail: readers.at(-1) as BlockReader,
        snapshotBytes: bytes('snapshot'),
        logBytes: bytes('log'),
      };
    } finally {
      for (const file of opened) file.close();
    }
  }

  /** Throws if the folder is another cluster's. Any other fault shows in {@link replay}. */
  checkCluster(): void {
    for (const { name, kind, isDraft } of this.#list()) {
      if (kind !== 'log' || isDraft) continue;
      let file: File | undefined;
      try {
        file = this.files.open(join(this.folder, name), 'read');
        this.#reader(file, name, kind);
      } catch (error) {
        if (codeOf(error) === 'WRONG_CLUSTER') throw error;
      } finally {
        file?.close();
      }
    }
  }

  /** Opens the last log for more, or begins the first. */
  resume(replayed: Replayed | undefined, log: Log): BlockWriter {
    this.checkHeld();
    if (!replayed) {
      this.draftLog(1).file.close();
      this.publish('log', 1);
      return this.resume(this.replay({}), log);
    }
    const {
      snapshot,
      number,
      unnamed,
      tail: { salt, position, size },
    } = replayed;
    if (unnamed) this.publish('log', number);
    else this.#markNewest(number);
    this.tidy(snapshot);
    const file = this.files.open(this.path('log', number), 'update');
    try {
      if (position < size) {
        log.warn('Dropped a torn record at the end of the log', {
          file: this.path('log', number),
          bytes: size - position,
        });
        file.truncate(position);
      }
      file.syncNow();
    } catch (error) {
      file.close();
      throw error;
    }
    return new BlockWriter(file, salt, position);
  }

  /** An empty file names the newest log, so that its loss shows. A marker that lags only notices less. */
  #markNewest(number: number): void {
    try {
      const markers = this.#list().filter(({ kind }) => kind === 'newest');
      if (!markers.some((marker) => marker.number === number))
        this.files.open(this.path('newest', number), 'create').close();
      for (const marker of markers) if (marker.number !== number) this.files.remove(join(this.folder, marker.name));
    } catch {
      // The log itself is in place.
    }
  }

  #reader(file: File, path: string, kind: Kind): BlockReader {
    const reader = new BlockReader(file, path, [kind], this.#advice);
    if (reader.label.cluster === this.cluster) return reader;
    throw new TablemeshError(
      'WRONG_CLUSTER',
      `${this.folder} belongs to cluster ${JSON.stringify(reader.label.cluster)}, not ${JSON.stringify(this.cluster)}. Check the cluster and dataDir options.`,
    );
  }

  #list(): { name: string; kind: string; number: number; isDraft: boolean }[] {
    return this.files.list(this.folder).flatMap((name) => {
      const parts = NAME.exec(name);
      return parts ? [{ name, kind: parts[1], number: Number(parts[2]), isDraft: parts[3] !== undefined }] : [];
    });
  }
}
