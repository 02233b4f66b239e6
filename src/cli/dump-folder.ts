import { createHash } from 'node:crypto';
import { lstatSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BlockReader } from '../disk/block-reader.js';
import { holdsRows } from '../disk/dump-file.js';
import { type File, fileError, realFileSystem } from '../disk/file-system.js';

const DATED = /^(\d{4}-\d\d-\d\dT\d\d)-(\d\d)-(\d\d\.\d{3}Z)\.tmd((?:\.\w+\.tmp)*)$/;
/** A draft that is this old was left by a process that was killed. */
const DRAFT_MS = 86_400_000;
/** A dump stays that is this many times as large as every later one. A cluster that has lost its rows soon has a few again. */
const SHRUNK = 10;

interface Dated {
  readonly path: string;
  /** Epoch milliseconds. */
  readonly at: number;
  readonly bytes: number;
  readonly isDraft: boolean;
}

/** The dated dumps in a folder that are of one cluster and one choice of tables. No other file there is touched. */
export class DumpFolder {
  readonly #folder: string;
  readonly #cluster: string;
  readonly #prefix: string;

  constructor(folder: string, cluster: string, tables?: readonly string[]) {
    const names = [cluster, ...new Set(tables?.toSorted())];
    const plain = names.every((name) => /^[a-z\d][a-z\d_-]*$/.test(name)) && names.join().length <= 100;
    const hash = createHash('sha256').update(JSON.stringify(names)).digest('hex').slice(0, 12);
    this.#folder = folder;
    this.#cluster = cluster;
    // Two series never share a name, even where case does not count.
    this.#prefix = plain
      ? `${names.join('+')}-`
      : `${names
          .join('+')
          .replace(/[^\w+]+/g, '_')
          .slice(0, 80)}.${hash}-`;
  }

  /** For a dump that begins now. It makes the folder if that is missing. */
  nextPath(): string {
    try {
      mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    } catch (error) {
      throw fileError(`make the folder ${this.#folder}`, error);
    }
    return join(this.#folder, `${this.#prefix}${new Date().toISOString().replaceAll(':', '-')}.tmd`);
  }

  /** When the latest whole dump was begun, of those that are not dated in the future. */
  latestAt(): number | undefined {
    return this.#list().find(({ path, at, isDraft }) => !isDraft && at <= Date.now() && this.#isWhole(path))?.at;
  }

  /**
   * After `made` has been verified: keeps it and the latest others, and gives the paths that it removed. An empty dump
   * takes the place of none that has rows. One that is cut short, or dated in the future, neither counts nor goes.
   */
  async prune(made: string, keep: number): Promise<string[]> {
    const removed: string[] = [];
    const madeHasRows = holdsRows(realFileSystem, made);
    let [all, withRows] = [1, Number(madeHasRows)];
    let largest = this.#list().find(({ path }) => path === made)?.bytes ?? 0;
    for (const { path, at, bytes, isDraft } of this.#list()) {
      await nextTurn();
      if (path === made || at > Date.now() || (isDraft ? Date.now() - at < DRAFT_MS : !this.#isWhole(path))) continue;
      if (!isDraft) {
        const stays = holdsRows(realFileSystem, path) ? withRows++ < keep || !madeHasRows : all < keep;
        const isLastFull = bytes > SHRUNK * largest;
        all++;
        largest = Math.max(largest, bytes);
        if (stays || isLastFull) continue;
      }
      try {
        realFileSystem.remove(path);
      } catch (error) {
        throw fileError(`remove the old dump ${path}`, error);
      }
      removed.push(path);
    }
    return removed;
  }

  /** The latest first. */
  #list(): Dated[] {
    try {
      const names = readdirSync(this.#folder).filter((name) => name.startsWith(this.#prefix));
      return names
        .sort()
        .reverse()
        .flatMap((name) => {
          const [, hour, minute, second, draft] = DATED.exec(name.slice(this.#prefix.length)) ?? [];
          const [path, at] = [join(this.#folder, name), Date.parse(`${hour}:${minute}:${second}`)];
          const found = at ? lstatSync(path, { throwIfNoEntry: false }) : undefined;
          return found?.isFile() ? { path, at, bytes: found.size, isDraft: draft !== '' } : [];
        });
    } catch (error) {
      throw fileError(`read the folder ${this.#folder}`, error);
    }
  }

  /** By its two ends. Each was verified in full when it was made. */
  #isWhole(path: string): boolean {
    let file: File | undefined;
    try {
      file = realFileSystem.open(path, 'read');
      const { label, hasEnd } = new BlockReader(file, path, ['dump'], '');
      return hasEnd && label.cluster === this.#cluster;
    } catch {
      return false;
    } finally {
      file?.close();
    }
  }
}
