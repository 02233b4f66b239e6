import { join } from 'node:path';
import { codeOf, malformed, type TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { orElse } from '../base/process-identity.js';
import type { Runtime } from '../base/runtime.js';
import { GROUP_BLOCKS, type LogEntry, type StoredGroup } from '../codec/group-messages.js';
import { BlockReader } from '../disk/block-reader.js';
import { BlockWriter } from '../disk/block-writer.js';
import { type File, type FileSystem, fileError } from '../disk/file-system.js';
import type { Raft } from './raft/raft.js';

const NAME = 'raft';
/** The file is written anew, without the entries that were cut, once it has grown by this much or is this old. */
const REWRITE_BYTES = 16 * MIB;
const REWRITE_MS = 60_000;
const BLOCK_BYTES = 4 * MIB;
/** Well below the pause after which another node may take the folder. */
const RECHECK_MS = 1000;

export interface Folder {
  readonly files: FileSystem;
  readonly path: string;
  readonly cluster: string;
  /** Throws unless the folder is still this node's. */
  checkHeld(): void;
  /** Blocks until the tables' own files hold all that was applied, and throws if they cannot. */
  syncTables(): void;
}

/** Gives nothing for a folder that was never in a group. Throws if the file is damaged, but for a torn end. */
export function readLogFile(files: FileSystem, folder: string): StoredGroup | undefined {
  const path = join(folder, NAME);
  let file: File | undefined;
  let stored: StoredGroup | undefined;
  const entries: LogEntry[] = [];
  try {
    file = files.open(path, 'read');
    const advice = `Nothing was deleted. Remove that file and start again: the node keeps its tables, and takes part as a new member.`;
    new BlockReader(file, path, ['raft'], advice).blocks(
      (bytes) => {
        const block = GROUP_BLOCKS.decode(Buffer.from(bytes));
        const at = block.from - ((stored ?? (block as StoredGroup)).snapshot?.index ?? 0) - 1;
        if ((block.kind === 'whole') === (stored !== undefined) || at < 0 || at > entries.length)
          throw malformed('a block is out of place');
        entries.length = at;
        for (const entry of block.entries) entries.push(entry);
        stored = { ...stored, ...block, kind: 'whole', entries } as StoredGroup;
      },
      true,
      1,
    );
    return stored;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw fileError(`read ${path}`, error);
  } finally {
    file?.close();
  }
}

/** Those whose node is in a group. They are read twice, since a state may move between them meanwhile. */
export function groupFolders(files: FileSystem, folders: () => string[]): string[] {
  const hasGroup = (folder: string): boolean => orElse(() => readLogFile(files, folder)?.group !== undefined, true);
  const found = (): string[] => orElse(folders, []).filter(hasGroup);
  return [...new Set([...found(), ...found()])];
}

/** The voter of that folder will never run again. */
export function removeLogFile(files: FileSystem, folder: string): void {
  const path = join(folder, NAME);
  files.rename(path, `${path}.tmp`, folder);
  files.remove(`${path}.tmp`);
}

/** Keeps a node's id, term, vote and entries in its folder. While the disk fails, it tries again at each heartbeat. */
export class LogFile {
  failure: TablemeshError | undefined;
  readonly #folder: Folder;
  readonly #runtime: Runtime;
  readonly #log: Log;
  readonly #state: () => StoredGroup;
  readonly #synced: () => void;
  #writer: BlockWriter | undefined;
  #saved = { term: 0, vote: 0, commit: 0 };
  #rewritten = { at: 0, bytes: 0, snapshot: 0 };
  /** Entries up to this index hold values that were erased. */
  #erased = 0;
  #checkedAt = 0;
  #isSyncing = false;

  /** `state` gives all that is to be kept. `synced` is called when a sync ends, well or not. */
  constructor(folder: Folder, runtime: Runtime, log: Log, state: () => StoredGroup, synced: () => void) {
    this.#folder = folder;
    this.#runtime = runtime;
    this.#log = log;
    this.#state = state;
    this.#synced = synced;
  }

  /** Blocks until the term and the vote are on the disk. Entries are synced in the background, many to one sync. */
  save(raft: Raft): void {
    const { term, vote, log } = raft;
    if (this.failure) return;
    const writer = this.#writer;
    if (!writer || log.written < log.snapshot.index) {
      this.rewrite(raft);
      return;
    }
    // A quorum is counted differently until a configuration is known to be committed, so that must outlast a restart.
    const isUrgent = term !== this.#saved.term || vote !== this.#saved.vote;
    const isNews = log.commit >= log.configurationIndex && this.#saved.commit < log.configurationIndex;
    try {
      if (this.#runtime.monotonic() - this.#checkedAt > RECHECK_MS) this.#checkHeld();
      const isWritten = isUrgent || isNews || log.written < log.lastIndex;
      if (isWritten) this.#append(writer, raft, log.written + 1);
      if (isUrgent) writer.file.syncNow();
      this.#saved = { term, vote, commit: isWritten ? log.commit : this.#saved.commit };
    } catch (error) {
      this.#fail(error);
      return;
    }
    if (isUrgent) raft.stored(log.lastIndex, log.last.term);
    else if (log.stored < log.lastIndex) this.#sync(writer, raft);
  }

  /** Blocks until the tables' own files hold all that was applied. Returns whether they do. */
  syncTables(): boolean {
    try {
      if (!this.failure) this.#folder.syncTables();
    } catch (error) {
      this.#fail(error);
    }
    return !this.failure;
  }

  /** Blocks until a new file holds all the state. Returns whether it does. */
  rewrite(raft: Raft | undefined): boolean {
    const { files, path: folder, cluster } = this.#folder;
    const path = join(folder, NAME);
    let writer: BlockWriter | undefined;
    try {
      this.#checkHeld();
      this.#folder.syncTables();
      files.remove(`${path}.tmp`);
      const label = { cluster, createdAt: this.#runtime.now() };
      writer = BlockWriter.create(files, `${path}.tmp`, 'raft', label, this.#runtime.randomId());
      writer.append(GROUP_BLOCKS.encode(this.#state()));
      if (raft) this.#append(writer, raft, raft.log.snapshot.index + 1);
      writer.file.syncNow();
      files.rename(`${path}.tmp`, path, folder);
    } catch (error) {
      writer?.file.close();
      this.#fail(error);
      return false;
    }
    if (this.failure) this.#log.warn('The Raft log is written again', { folder });
    this.close();
    this.failure = undefined;
    this.#writer = writer;
    if (raft) this.#saved = { term: raft.term, vote: raft.vote, commit: raft.log.commit };
    this.#rewritten = { at: this.#runtime.monotonic(), bytes: writer.size, snapshot: raft?.log.snapshot.index ?? 0 };
    if (this.#rewritten.snapshot >= this.#erased) this.#erased = 0;
    raft?.stored(raft.log.lastIndex, raft.log.last.term);
    return true;
  }

  holdsVoteOf({ term, vote }: Raft): boolean {
    return term === this.#saved.term && vote === this.#saved.vote;
  }

  /** A value was erased that an entry up to `index` may hold. */
  erased(index: number): void {
    this.#erased = index;
  }

  get holdsErased(): boolean {
    return this.#erased > 0;
  }

  /** Called once each heartbeat, after the log was compacted. */
  beat(raft: Raft | undefined): void {
    const cut = raft?.log.snapshot.index ?? 0;
    const { at, bytes, snapshot } = this.#rewritten;
    const isDue = (this.#writer?.size ?? 0) > bytes + REWRITE_BYTES || this.#runtime.monotonic() - at > REWRITE_MS;
    if (this.failure || (isDue && cut > snapshot) || (this.#erased > 0 && cut >= this.#erased)) this.rewrite(raft);
  }

  close(): void {
    this.#writer?.file.close();
    this.#writer = undefined;
    this.#isSyncing = false;
  }

  #append(writer: BlockWriter, { term, vote, log }: Raft, first: number): void {
    const { commit } = log;
    let from = first;
    do {
      const entries = log.from(from, BLOCK_BYTES);
      from += entries.length;
      const block = { term, vote, commit: Math.min(commit, from - 1), from: from - entries.length, entries };
      writer.append(GROUP_BLOCKS.encode({ kind: 'tail', ...block }));
    } while (from <= log.lastIndex);
    log.written = log.lastIndex;
  }

  #sync(writer: BlockWriter, raft: Raft): void {
    if (this.#isSyncing) return;
    const { lastIndex, last } = raft.log;
    this.#isSyncing = true;
    writer.file.sync((error) => {
      if (writer !== this.#writer) return;
      this.#isSyncing = false;
      if (error) this.#fail(error);
      else raft.stored(lastIndex, last.term);
      this.#synced();
    });
  }

  #checkHeld(): void {
    this.#folder.checkHeld();
    this.#checkedAt = this.#runtime.monotonic();
  }

  #fail(error: unknown): void {
    const { path: folder } = this.#folder;
    this.close();
    this.failure = fileError(`write ${folder}`, error);
    this.#log.error('Could not write the Raft log. This node does not vote until it can', error, { folder });
  }
}
