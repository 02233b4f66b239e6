import type { TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { backoffMs, type Cancel } from '../base/runtime.js';
import type { Replica } from '../replica/replica.js';
import type { BlockWriter } from './block-writer.js';
import type { DataFiles } from './data-files.js';
import { takeBackDueRows } from './due-rows.js';
import { type File, fileError, isFull } from './file-system.js';
import { LogJournal } from './log-journal.js';
import { Scrubs } from './scrubs.js';
import { closingBlocks, FreeSpace, snapshotRecords } from './snapshot.js';
import { writeWholeFile } from './whole-file.js';

const MAX_RETRY_MS = 10_000;
/** A snapshot grows this many times as fast as the log beside it, so that no writer can outrun compaction. */
const SNAPSHOT_LEAD = 4;
/** A snapshot lacks the rows that look due, so the log may grow this many times as long until the time is believed. */
const DUE_ROWS_SLACK = 16;
/** Well below the pause after which another node may take the folder. */
const RECHECK_MS = 1000;
/** A larger folder could hold `close()` up for too long, and is scrubbed after the next start. */
const MAX_CLOSING_SCRUB_BYTES = 64 * MIB;

/** Keeps a replica in a folder: logs each change, syncs the log, compacts it, and starts afresh after the disk failed. */
export class DataDir {
  /** Changes do not reach the disk. It lasts until a snapshot has caught up with them. */
  failure: TablemeshError | undefined;
  /** The last compaction failed. The log goes on. */
  compactionFailure: TablemeshError | undefined;
  /** Of the blocks appended in this run, how many are on the disk for good. */
  synced = 0;
  logBytes: number;
  snapshotBytes: number;
  readonly snapshotTimes = { count: 0, totalMs: 0, longestMs: 0 };
  readonly scrubs: Scrubs;
  /** The time on the node that began the last log which it found. */
  readonly begunAt: number;
  readonly #data: DataFiles;
  readonly #replica: Replica;
  readonly #log: Log;
  readonly #changed: () => void;
  readonly #journal: LogJournal;
  readonly #freeSpace: FreeSpace;
  /** Absent while the disk is failing and no snapshot is being tried. */
  #writer: BlockWriter | undefined;
  #number: number;
  #appended = 0;
  /** Someone waits for this many blocks to be synced. */
  #awaited = 0;
  #syncing = false;
  #attempts = 0;
  /** A snapshot's draft is being written. */
  #isCompacting = false;
  #checkedAt: number;
  #cancelSync: Cancel | undefined;
  /** The snapshot that is being written, or the wait before the next try. */
  #cancelSnapshot: Cancel | undefined;
  /** A compaction waits for a sync, which blocks once the log is this long. */
  #overdue: { readonly logBytes: number; block(): void } | undefined;

  /** Loads the folder, and blocks while it does: no write may be stamped before the clock has seen what is stored. */
  constructor(data: DataFiles, replica: Replica, log: Log, changed: () => void) {
    this.#data = data;
    this.#replica = replica;
    this.#log = log;
    this.#changed = changed;
    this.scrubs = new Scrubs(replica.runtime, () => this.#compactSoon());
    const loaded = replica.load((sink) => data.replay(sink));
    this.#checkedAt = replica.runtime.monotonic();
    this.#number = loaded?.number ?? 1;
    this.begunAt = loaded?.tail.label.createdAt ?? 0;
    this.logBytes = loaded?.logBytes ?? 0;
    this.snapshotBytes = loaded?.snapshotBytes ?? 0;
    this.#freeSpace = new FreeSpace(replica, () => data.files.freeBytes(data.folder));
    this.#journal = new LogJournal(replica, (block) => this.#append(block));
    replica.journal = this.#journal;
    try {
      this.#writer = data.resume(loaded, log);
    } catch (error) {
      if (!isFull(error)) throw error;
      this.#fail(error);
    }
  }

  /** Blocks until every change so far is on the disk for good. Returns whether it is. */
  syncNow(): boolean {
    this.#journal.commit();
    try {
      this.#writer?.file.syncNow();
    } catch (error) {
      this.#fail(error);
    }
    return !this.failure;
  }

  /** Syncs at once. Every change so far is safe when `synced` reaches the result. */
  sync(): number {
    this.#journal.commit();
    this.#awaited = this.#appended;
    this.#sync();
    return this.#awaited;
  }

  /** Blocks for the last sync. Throws if changes could not be kept. */
  close(): void {
    this.#journal.commit();
    this.#replica.journal = undefined;
    const writer = this.#writer;
    this.#stop();
    this.scrubs.stop();
    try {
      if (this.failure) throw this.failure;
      if (writer) this.#logUses(writer);
      writer?.file.syncNow();
      if (this.synced < this.#appended) this.#checkHeld();
      this.synced = this.#appended;
    } catch (error) {
      this.failure = this.#explain(error);
      throw this.failure;
    } finally {
      writer?.file.close();
    }
  }

  /** Ends the rows that the load passed over, but for those that are not due by the time as it is now. */
  settleDueRows(): void {
    const replica = this.#replica;
    if (replica.dueOnDisk.size === 0) return;
    this.#journal.commit();
    // A failing disk may lack the deletes of this run.
    if (!this.failure)
      this.#log.guard('Reading the data folder again', () =>
        takeBackDueRows(replica, (sink) => this.#data.replay(sink)),
      );
    replica.endDueRows();
  }

  /** Tries a snapshot now, if the disk is failing and none is under way. */
  retry(): void {
    if (this.#writer || !this.failure) return;
    this.#cancelSnapshot?.();
    this.#compact();
  }

  /** For a change that the log cannot express. Until a new snapshot stands, the files hold the state before it. */
  rewrite(change: () => void): void {
    this.#journal.commit();
    this.#writer?.file.close();
    this.#stop();
    change();
    this.failure ??= this.#explain(new Error('its rows are being stamped anew'));
    this.#startSnapshot();
  }

  /** Starts a compaction if erased values are still in the files. Returns whether there is one to wait for. */
  scrubBeforeClose(): boolean {
    const fits = this.logBytes + this.snapshotBytes <= MAX_CLOSING_SCRUB_BYTES;
    if (!this.scrubs.due || !fits || this.failure || this.compactionFailure) return false;
    this.#compactSoon();
    return true;
  }

  /** A snapshot that would end a failure is being written. */
  get recovering(): boolean {
    return this.failure !== undefined && this.#writer !== undefined;
  }

  #append(block: Buffer): void {
    this.#appended++;
    if (!this.#writer) return;
    const { runtime, settings } = this.#replica;
    try {
      if (runtime.monotonic() - this.#checkedAt > RECHECK_MS) this.#checkHeld();
      const room = this.failure ? 'enough' : this.#roomFor(block);
      if (room === 'none')
        throw Object.assign(new Error('ENOSPC: the rest is kept for a snapshot'), { code: 'ENOSPC' });
      if (room === 'low') this.#compactSoon();
      this.#writer.append(block);
    } catch (error) {
      this.#fail(error);
      return;
    }
    this.logBytes += block.length;
    this.#cancelSync ??= runtime.after(settings.fsyncMs, () => {
      this.#cancelSync = undefined;
      this.sync();
    });
    if (this.logBytes > this.#mostLogBytes) this.#compactSoon();
    if (this.#overdue && this.logBytes > this.#overdue.logBytes) runtime.defer(this.#overdue.block);
  }

  /** No row depends on it, so a disk that cannot take it fails nothing. */
  #logUses(writer: BlockWriter): void {
    try {
      for (const block of closingBlocks(this.#replica)) {
        this.#checkHeld();
        if (this.#roomFor(block) === 'none') return;
        writer.append(block);
      }
    } catch (error) {
      this.#log.error("Could not save the caches' order of use", error, { folder: this.#data.folder });
    }
  }

  #roomFor({ length }: Buffer): 'enough' | 'low' | 'none' {
    return this.#freeSpace.for(length, this.logBytes + this.snapshotBytes, this.#isCompacting);
  }

  get #mostLogBytes(): number {
    const { settings, awaitsTime, dueOnDisk } = this.#replica;
    const bytes = Math.max(settings.compactAfterBytes, this.snapshotBytes);
    return awaitsTime && dueOnDisk.size > 0 ? DUE_ROWS_SLACK * bytes : bytes;
  }

  /** Off the event loop, unless a writer outruns the disk: nothing else would keep the log from growing meanwhile. */
  #syncToCompact(file: File, done: (error?: unknown) => void): void {
    const overdue = {
      logBytes: this.logBytes + this.#mostLogBytes / SNAPSHOT_LEAD,
      block: (): void => {
        if (this.#overdue !== overdue) return;
        this.#overdue = undefined;
        hasBlocked = true;
        try {
          file.syncNow();
        } catch (error) {
          done(error);
          return;
        }
        done();
      },
    };
    let hasBlocked = false;
    this.#overdue = overdue;
    file.sync((error) => {
      if (this.#overdue === overdue) this.#overdue = undefined;
      if (!hasBlocked) done(error);
      // Only one of two syncs hears of a fault.
      else if (error && this.#writer) this.#fail(error);
    });
  }

  #compactSoon(): void {
    this.#cancelSnapshot ??= this.#replica.runtime.after(0, () => this.#compact());
  }

  #sync(): void {
    const writer = this.#writer;
    const appended = this.#appended;
    if (!writer || this.failure || this.#syncing || this.synced >= this.#awaited) return;
    this.#syncing = true;
    writer.file.sync((error) => {
      this.#syncing = false;
      if (writer === this.#writer) {
        try {
          // After a failed sync the system may have dropped the pages, and a second would report success.
          if (error) throw error;
          this.#checkHeld();
          this.synced = Math.max(this.synced, appended);
        } catch (cause) {
          this.#fail(cause);
        }
      }
      this.#sync();
      this.#changed();
    });
  }

  /** After a failure the log is a draft, or gone. */
  #checkHeld(): void {
    this.#data.checkHeld(this.failure ? undefined : this.#number);
    this.#checkedAt = this.#replica.runtime.monotonic();
  }

  /** The bulk of the log is synced off the event loop first, so that the syncs that must block have little to do. */
  #compact(): void {
    const writer = this.#writer;
    if (!writer) {
      this.#startSnapshot();
      return;
    }
    this.#syncToCompact(writer.file, (error) => {
      if (writer !== this.#writer) return;
      if (error) this.#fail(error);
      else this.#startSnapshot();
    });
  }

  #startSnapshot(): void {
    const data = this.#data;
    const { runtime } = this.#replica;
    const number = this.#number + 1;
    const startedAt = runtime.monotonic();
    const bytesBefore = this.logBytes;
    const scrubbed = this.scrubs.begin();
    try {
      this.#journal.commit();
      this.#writer?.file.syncNow();
      this.#checkHeld();
      const next = data.draftLog(number, this.#writer?.size);
      if (!this.failure) this.synced = this.#appended;
      this.#writer?.file.close();
      this.#writer = next;
      // After a gap the new log means nothing without its snapshot, so it stays a draft until then.
      if (!this.failure) {
        this.#number = number;
        data.publish('log', number);
      }
    } catch (error) {
      this.#fail(error);
      return;
    }
    const commit = (): void => {
      this.#journal.commit();
      if (!this.#writer) throw this.failure;
      try {
        this.#writer.file.syncNow();
        this.#checkHeld();
      } catch (error) {
        this.#fail(error);
        throw error;
      }
      this.#number = number;
      data.publish('snapshot', number);
      if (this.failure) data.publish('log', number);
    };
    const done = (bytes: number): void => {
      if (this.failure) this.#log.warn('The data folder is written again', { folder: data.folder });
      const tookMs = runtime.monotonic() - startedAt;
      this.snapshotTimes.count++;
      this.snapshotTimes.totalMs += tookMs;
      this.snapshotTimes.longestMs = Math.max(this.snapshotTimes.longestMs, tookMs);
      this.failure = this.compactionFailure = this.#cancelSnapshot = undefined;
      this.#attempts = 0;
      this.#isCompacting = false;
      this.synced = this.#appended;
      this.snapshotBytes = bytes;
      this.logBytes -= bytesBefore;
      this.#log.guard('Removing old files', () => data.tidy(number));
      scrubbed(tookMs);
      this.#changed();
    };
    const failed = (error: unknown): void => {
      this.#isCompacting = false;
      if (this.failure) {
        this.#fail(error);
        return;
      }
      this.compactionFailure = this.#explain(error);
      this.#log.error('Could not compact the log', error, { folder: data.folder });
      this.#retryLater(() => {
        this.#cancelSnapshot = undefined;
      });
      runtime.defer(this.#changed);
    };
    const file = { kind: 'snapshot', cluster: data.cluster, draft: data.draft('snapshot', number), commit } as const;
    this.#cancelSnapshot = undefined;
    this.#isCompacting = true;
    const cancel = writeWholeFile(
      data.files,
      runtime,
      {
        ...file,
        records: (out) => snapshotRecords(this.#replica, out),
        owed: () => SNAPSHOT_LEAD * (this.logBytes - bytesBefore),
        sync: (draft, synced) => this.#syncToCompact(draft, synced),
      },
      done,
      failed,
    );
    this.#cancelSnapshot ??= cancel;
    this.#changed();
  }

  #fail(error: unknown): void {
    this.failure = this.#explain(error);
    this.#log.error('Could not write the data folder. Serving from memory, and trying again', error, {
      folder: this.#data.folder,
    });
    this.#writer?.file.close();
    this.#stop();
    this.#retryLater(() => this.#compact());
    this.#replica.runtime.defer(this.#changed);
  }

  #retryLater(run: () => void): void {
    const { runtime, settings } = this.#replica;
    this.#cancelSnapshot = runtime.after(backoffMs(runtime, this.#attempts++, settings.fsyncMs, MAX_RETRY_MS), run);
  }

  #stop(): void {
    this.#writer = undefined;
    this.#isCompacting = false;
    this.#cancelSync?.();
    this.#cancelSnapshot?.();
    this.#cancelSync = this.#cancelSnapshot = this.#overdue = undefined;
  }

  #explain(error: unknown): TablemeshError {
    return fileError(`write ${this.#data.folder}`, error);
  }
}
