import { TablemeshError } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import { checkArgument, checkOptions, oneOf, type Rules, TEXT } from '../base/options.js';
import { realRuntime } from '../base/real-runtime.js';
import { type Cancel, type Runtime, runSteps, type Steps } from '../base/runtime.js';
import { WAIT_RULES, type WaitOptions, wait } from '../base/wait.js';
import type { Entry, TableHead } from '../codec/entry.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { Store } from '../replica/store.js';
import { Restorer } from '../table/restorer.js';
import type { RestoreOptions, RestoreResult, TableHost } from '../table/table-host.js';
import { capture, type DumpResult, type FileInfo, inspectDump, readDump, writeDump } from './dump-file.js';
import { targetOf } from './dump-target.js';
import { type File, type FileSystem, fileError, realFileSystem } from './file-system.js';

export const RESTORE_RULES: Rules<RestoreOptions> = { ...WAIT_RULES, mode: oneOf('keep', 'overwrite', 'replace') };
const FILE_TIMEOUT_MS = 3_600_000;

export interface BackupsHost extends TableHost {
  readonly cluster: string;
  readonly runtime: Runtime;
  readonly files: FileSystem;
  readonly ready: boolean;
}

interface Syncing {
  ready(options: WaitOptions): Promise<void>;
  catchUp(options: WaitOptions): Promise<void>;
}

/** The tables that this process has opened. */
interface Opened {
  /** Throws `TYPE_MISMATCH` if the name is held as another type. */
  checkType(head: TableHead): void;
  /** Throws `INVALID_KEY` if this process opened the table with a key field, and the row does not hold its key there. */
  checkRow(store: Store, entries: readonly Entry[]): void;
  optionsOf(store: Store): { key?: string | number };
}

/** Checks a dump or a snapshot from end to end, and lists its tables, without loading it. */
export async function inspectFile(path: string, options?: WaitOptions): Promise<FileInfo> {
  checkArgument('inspectFile', 'the path', path, TEXT);
  const { timeoutMs = FILE_TIMEOUT_MS, signal } = checkOptions('inspectFile', options, WAIT_RULES);
  const steps = withFile(
    () => realFileSystem.open(path, 'read'),
    (file) => inspectDump(file, path),
  );
  return wait(
    'inspectFile',
    { timeoutMs, signal },
    () => 'Raise timeoutMs.',
    (done, failed) => runSteps(realRuntime, steps, done, (error) => failed(fileError(`read ${path}`, error))),
  );
}

function* withFile<Result>(open: () => File, use: (file: File) => Steps<Result>): Steps<Result> {
  const file = open();
  try {
    return yield* use(file);
  } finally {
    file.close();
  }
}

/** Dumps and restores a node's tables. */
export class Backups {
  readonly #host: BackupsHost;
  readonly #waits: Syncing;
  readonly #opened: Opened;

  constructor(host: BackupsHost, waits: Syncing, opened: Opened) {
    this.#host = host;
    this.#waits = waits;
    this.#opened = opened;
  }

  /** Every table but those whose rows describe running nodes. */
  get stores(): Store[] {
    return [...this.#host.replica.stores()].filter(
      ({ exists, head }) => exists && !head.name.startsWith(RESERVED_LIVE),
    );
  }

  /** A node that is still joining waits until it is ready, so that a dump never lacks rows for that reason. */
  async dump(only: Store | undefined, path: string, options?: WaitOptions): Promise<DumpResult> {
    const host = this.#host;
    checkArgument('dump', 'the path', path, TEXT);
    const { timeoutMs = FILE_TIMEOUT_MS, signal } = checkOptions('dump', options, WAIT_RULES);
    if (!host.ready) await this.#waits.ready({ timeoutMs, signal });
    // Hidden config is erased as events are delivered.
    host.notifier.drain();
    host.checkOpen();
    const tables = (only ? [only] : this.stores).map(capture);
    return wait(
      'dump',
      { timeoutMs, signal },
      () => 'The last dump at that path is whole. Raise timeoutMs.',
      (done, failed) =>
        writeDump(host, targetOf(path), tables, done, (error) => failed(fileError(`write ${path}`, error))),
    );
  }

  async restore(only: Store | undefined, path: string, options?: RestoreOptions): Promise<RestoreResult> {
    const host = this.#host;
    checkArgument('restore', 'the path', path, TEXT);
    const { mode, timeoutMs = FILE_TIMEOUT_MS, signal } = checkOptions('restore', options, RESTORE_RULES);
    await this.#waits.catchUp({ timeoutMs, signal });
    const steps = withFile(
      () => host.files.open(path, 'read'),
      (file) => this.#restore(file, path, only, mode),
    );
    const advice = (): string => 'Some rows may have been restored. Run it again with a higher timeoutMs.';
    const { restored, skipped, expired } = await wait<RestoreResult>(
      'restore',
      { timeoutMs, signal },
      advice,
      (done, failed): Cancel =>
        runSteps(host.runtime, this.#whileOpen(steps), done, (error) => failed(fileError(`read ${path}`, error))),
    );
    return { restored, skipped, expired };
  }

  /** Reads the file twice: first to check all of it, then to write. */
  *#restore(file: File, path: string, only: Store | undefined, mode: RestoreOptions['mode']): Steps<RestoreResult> {
    const { replica } = this.#host;
    // Which table is the source shows only at the end, so the first refusal of each is kept until then.
    const refusals = new Map<string, unknown>();
    const { tables } = yield* inspectDump(
      file,
      path,
      ({ name, type }, entries) => {
        try {
          const into = only ?? replica.find(type, name);
          if (into && !refusals.has(name)) this.#opened.checkRow(into, entries);
        } catch (error) {
          refusals.set(name, error);
        }
      },
      ({ name, type }) => {
        const into = only ?? replica.find(type, name);
        return into !== undefined && this.#opened.optionsOf(into).key !== undefined;
      },
    );
    const source = only && sourceTable(tables, only.head, path);
    const wanted = (head: Pick<TableHead, 'name' | 'type'>): boolean =>
      source ? head.name === source.name && head.type === source.type : !head.name.startsWith(RESERVED_LIVE);
    if (!only) for (const table of tables.filter(wanted)) this.#opened.checkType({ ...table, max: 0, maxBytes: 0 });
    for (const { name } of tables.filter(wanted)) if (refusals.has(name)) throw refusals.get(name);

    const restorer = new Restorer(this.#host, mode);
    const restored = new Set<Store>();
    let store: Store | undefined;
    yield* readDump(
      file,
      path,
      (_, entries) => store && restorer.row(store, entries),
      (head) => {
        store = wanted(head) ? (only ?? replica.store(head)) : undefined;
        if (store) restored.add(store);
      },
      (_, raw) => !store || restorer.raw(store as LastWriteStore, raw),
    );
    for (const table of restored) yield* restorer.finish(table);
    return restorer.result;
  }

  *#whileOpen<Result>(steps: Steps<Result>): Steps<Result> {
    try {
      for (;;) {
        this.#host.checkOpen();
        const step = steps.next();
        this.#host.notifier.drain();
        if (step.done) return step.value;
        yield;
      }
    } finally {
      steps.return(undefined as never);
    }
  }
}

/** The table of that name, or else the file's only one. */
function sourceTable(tables: FileInfo['tables'], { name, type }: TableHead, path: string): FileInfo['tables'][number] {
  const named = tables.filter((table) => table.name === name);
  const source =
    named.find((table) => table.type === type) ?? named[0] ?? (tables.length === 1 ? tables[0] : undefined);
  if (!source) {
    const held =
      tables
        .slice(0, 20)
        .map((table) => JSON.stringify(table.name))
        .join(', ') || 'none';
    throw new TablemeshError('NOT_FOUND', `${path} has no table ${JSON.stringify(name)}. It has: ${held}.`);
  }
  if (source.type === type) return source;
  throw new TablemeshError(
    'TYPE_MISMATCH',
    `${JSON.stringify(source.name)} in ${path} is of type ${source.type}, not ${type}. Use node.restore.`,
  );
}
