import { dirname } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { Problem } from '../admin/health.js';
import type { BackupReport } from '../admin/protocol.js';
import { messageOf } from '../base/error.js';
import { realRuntime } from '../base/real-runtime.js';
import { inspectFile } from '../disk/backups.js';
import { fileError, realFileSystem } from '../disk/file-system.js';
import { hostOf } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import { DumpFolder } from './dump-folder.js';
import { formatTime } from './output.js';

export interface BackupTerms {
  readonly folder: string;
  readonly everyMs: number;
  /** Absent to keep them all. */
  readonly keep: number | undefined;
}

/** The longest wait before a failed backup is tried again, and between two looks at the clock. */
const RETRY_MS = 60_000;
/** A backup is overdue once it is late by its interval, within these bounds. */
const LEAST_LATE_MS = 5000;
const MOST_LATE_MS = 3_600_000;

/** The backups of `serve`. Their times follow the files, so a restart neither adds one nor puts one off. */
export class ScheduledBackups {
  /** When the last good one was begun, in epoch milliseconds. */
  latestAt: number | undefined;
  failures = 0;
  readonly #node: TablemeshNode;
  readonly #terms: BackupTerms;
  readonly #folder: DumpFolder;
  readonly #startedAt = Date.now();
  #failure: string | undefined;

  constructor(node: TablemeshNode, terms: BackupTerms) {
    this.#node = node;
    this.#terms = terms;
    this.#folder = new DumpFolder(terms.folder, node.cluster);
    hostOf(node).problems.add(() => this.#problems());
    hostOf(node).backupReports.add(() => this.#report());
    try {
      this.latestAt = this.#folder.latestAt();
    } catch {
      // The first backup makes the folder, or says what is wrong with it.
    }
  }

  get isOverdue(): boolean {
    const { everyMs } = this.#terms;
    const dueAt = Math.max(this.#startedAt, (this.latestAt ?? -Infinity) + everyMs);
    return Date.now() > dueAt + Math.min(Math.max(everyMs, LEAST_LATE_MS), MOST_LATE_MS);
  }

  /** Until `signal` aborts. It never rejects. */
  async run(signal: AbortSignal): Promise<void> {
    const { everyMs } = this.#terms;
    const pause = (ms: number): Promise<void> => delay(Math.min(ms, RETRY_MS), undefined, { signal }).catch(() => {});
    while (!signal.aborted) {
      const leftMs = (this.latestAt ?? -Infinity) + everyMs - Date.now();
      // More than an interval is left only if the clock was set back.
      if (leftMs > 0 && leftMs <= everyMs) await pause(leftMs);
      else if (!(await this.#attempt(signal))) await pause(everyMs);
    }
  }

  async #attempt(signal: AbortSignal): Promise<boolean> {
    const { log } = hostOf(this.#node);
    try {
      log.info('Took a backup', await this.#take(signal));
      this.#failure = undefined;
      return true;
    } catch (error) {
      if (signal.aborted) return false;
      this.failures++;
      this.#failure = messageOf(error);
      log.error('A backup failed', error);
      return false;
    }
  }

  async #take(signal: AbortSignal): Promise<Record<string, string | number>> {
    const { keep } = this.#terms;
    const beganAt = Date.now();
    const file = this.#folder.nextPath();
    const draft = `${file}.${realRuntime.randomId().toString(36)}.tmp`;
    const { rows, bytes } = await this.#node.dump(draft, { signal });
    try {
      await inspectFile(draft, { signal });
      realFileSystem.rename(draft, file, dirname(file));
    } catch (error) {
      realFileSystem.remove(draft);
      throw fileError(`write ${file}`, error);
    }
    this.latestAt = beganAt;
    return { file, rows, bytes, removed: keep === undefined ? 0 : (await this.#folder.prune(file, keep)).length };
  }

  #report(): BackupReport {
    const { folder, everyMs, keep } = this.#terms;
    const ageMs = this.latestAt === undefined ? undefined : Date.now() - this.latestAt;
    const state = this.#failure ? 'failed' : this.isOverdue ? 'overdue' : ageMs === undefined ? 'waiting' : 'ok';
    return { folder, everyMs, keep, ageMs, state };
  }

  #problems(): Problem[] {
    const last =
      this.latestAt === undefined
        ? 'There is no good one yet.'
        : `The last good one is of ${formatTime(this.latestAt)}.`;
    if (this.#failure) return [`backup: the last one failed. ${this.#failure} ${last}`];
    return this.isOverdue ? [`backup: one is overdue. ${last}`] : [];
  }
}
