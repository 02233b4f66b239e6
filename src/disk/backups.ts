import { readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import { TablemeshError } from '../base/error.js';
import { RESERVED_LIVE } from '../base/limits.js';
import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  either,
  invalidOption,
  listOf,
  NAME,
  oneOf,
  type Rules,
  rule,
  TEXT,
  TTL,
} from '../base/options.js';
import { realRuntime } from '../base/real-runtime.js';
import { type Cancel, type Runtime, runSteps, type Steps } from '../base/runtime.js';
import { WAIT_RULES, type WaitOptions, wait } from '../base/wait.js';
import { spellKey } from '../codec/array-key.js';
import type { Entry, TableHead } from '../codec/entry.js';
import { headOf } from '../codec/entry.js';
import { ByTable } from '../replica/by-table.js';
import type { Store } from '../replica/store.js';
import type { DumpOptions, NodeRestoreOptions, RestoreOptions, RestoreResult } from '../tables/host.js';
import { checkWritable } from '../tables/own-state.js';
import { wasWritten } from '../tables/restore-rules.js';
import { type ChosenRows, chooserOf, Restorer, type TableRestorer } from '../tables/restorer.js';
import { ARRAY_PREFIX } from '../tables/table/options.js';
import { isDataFile } from './data-files.js';
import { capture, type DumpResult, type FileInfo, holdsRows, inspectDump, readDump, writeDump } from './dump-file.js';
import { DumpGate, type GateHost, type GateWaits } from './dump-gate.js';
import { type File, type FileSystem, fileError, realFileSystem } from './file-system.js';
import { CHOSEN_KEYS, chooseTables, FoundKeys, noSuchTable } from './restore-choice.js';

const NAMES = listOf(NAME);
const DUMP_RULES: Rules<DumpOptions> = { ...WAIT_RULES, allowStale: BOOLEAN };
const RESTORE_RULES: Rules<RestoreOptions> = {
  ...WAIT_RULES,
  mode: oneOf('keep', 'overwrite', 'replace'),
  keys: CHOSEN_KEYS,
  prefix: either(TEXT, ARRAY_PREFIX),
  reviveMs: TTL,
  dryRun: BOOLEAN,
};
const NODE_RESTORE_RULES: Rules<NodeRestoreOptions> = {
  ...RESTORE_RULES,
  tables: rule('an array of one or more names', (value) => NAMES.accepts(value) && (value as []).length > 0),
  exclude: NAMES,
};
const FILE_TIMEOUT_MS = 3_600_000;

export interface BackupsHost extends GateHost {
  readonly cluster: string;
  readonly runtime: Runtime;
  readonly files: FileSystem;
}

interface Syncing extends GateWaits {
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
    (done, failed) => runSteps(realRuntime, steps, done, (error) => failed(fileError(`read ${path}`, error))),
    () => 'Raise timeoutMs.',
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

/** For a node that may be a script whose cluster is down, or has lost its settings. `option` overrides the refusal. */
export function unwritten(path: string, option: string): TablemeshError {
  return new TablemeshError(
    'NOT_READY',
    `${path} holds rows, and the node knows of no write to these tables, so it may not have found its cluster. The file was kept. To replace it all the same, give ${option}.`,
  );
}

/** Dumps and restores a node's tables. */
export class Backups {
  readonly gate: DumpGate;
  readonly #host: BackupsHost;
  readonly #waits: Syncing;
  readonly #opened: Opened;

  constructor(host: BackupsHost, waits: Syncing, opened: Opened) {
    this.#host = host;
    this.#waits = waits;
    this.#opened = opened;
    this.gate = new DumpGate(host, waits);
  }

  /** Every table but those whose rows describe running nodes. */
  get stores(): Store[] {
    return [...this.#host.replica.stores()].filter(
      ({ exists, head }) => exists && !head.name.startsWith(RESERVED_LIVE),
    );
  }

  /** Whether this node knows of a write to any of these tables, by default to any that a dump would hold. */
  knowsWrites(stores?: readonly Store[]): boolean {
    const tables =
      stores ?? [...this.#host.replica.tables()].filter(({ head }) => !head.name.startsWith(RESERVED_LIVE));
    return tables.some(wasWritten);
  }

  async dump(only: Store | undefined, path: string, options?: DumpOptions): Promise<DumpResult> {
    const host = this.#host;
    checkArgument('dump', 'the path', path, TEXT);
    const { timeoutMs = FILE_TIMEOUT_MS, signal, allowStale } = checkOptions('dump', options, DUMP_RULES);
    const terms = { tables: only && [only.head.name], timeoutMs, signal, allowStale, option: 'allowStale: true' };
    return this.gate.pass(terms, () => {
      const target = targetOf(path);
      if (!allowStale && !this.knowsWrites(only && [only]) && holdsRows(host.files, target))
        throw unwritten(path, terms.option);
      const tables = (only ? [only] : this.stores).map(capture);
      return wait(
        'dump',
        { timeoutMs, signal },
        (done, failed) => writeDump(host, target, tables, done, (error) => failed(fileError(`write ${path}`, error))),
        () => 'The last dump at that path is whole. Raise timeoutMs.',
      );
    });
  }

  async restore(only: Store | undefined, path: string, options?: NodeRestoreOptions): Promise<RestoreResult> {
    const host = this.#host;
    checkArgument('restore', 'the path', path, TEXT);
    const checked = checkOptions(
      'restore',
      options,
      (only ? RESTORE_RULES : NODE_RESTORE_RULES) as Rules<NodeRestoreOptions>,
    );
    const { timeoutMs = FILE_TIMEOUT_MS, signal, keys, prefix, ...others } = checked;
    if (keys && prefix) throw invalidOption('restore: give keys or prefix, not both.');
    const choice = {
      ...others,
      keys: keys?.map(spellKey),
      prefixes: prefix ? [spellKey(prefix) as string] : undefined,
    };
    for (const name of choice.tables ?? []) checkWritable(name);
    const steps = withFile(
      () => host.files.open(path, 'read'),
      (file) => this.#restore(file, path, only, choice),
    );
    const advice = (): string => 'Some rows may have been restored. Run it again with a higher timeoutMs.';
    return this.gate.shutFor({ timeoutMs, signal }, async () => {
      await this.#waits.catchUp({ timeoutMs, signal });
      return wait<RestoreResult>(
        'restore',
        { timeoutMs, signal },
        (done, failed): Cancel =>
          runSteps(host.runtime, this.#whileOpen(steps), done, (error) => failed(fileError(`read ${path}`, error))),
        advice,
      );
    });
  }

  /** Reads the file twice: first to check all of it, then to write. */
  *#restore(
    file: File,
    path: string,
    only: Store | undefined,
    choice: NodeRestoreOptions & ChosenRows,
  ): Steps<RestoreResult> {
    const { replica } = this.#host;
    const { keys, mode, dryRun } = choice;
    const isChosen = chooserOf(choice);
    const found = new FoundKeys(keys ?? []);
    // Which table is the source shows only at the end, so the first refusal of each is kept until then.
    const refusals = new Map<string, unknown>();
    const checksums: number[] = [];
    const { tables } = yield* inspectDump(
      file,
      path,
      ({ name, type }, entries) => {
        if (isChosen && !isChosen(entries[0].key)) return;
        found.note(name, entries[0].key);
        try {
          const into = only ?? replica.find(type, name);
          if (into && !refusals.has(name)) this.#opened.checkRow(into, entries);
        } catch (error) {
          refusals.set(name, error);
        }
      },
      ({ name, type }) => {
        const into = only ?? replica.find(type, name);
        return keys !== undefined || (into !== undefined && this.#opened.optionsOf(into).key !== undefined);
      },
      checksums,
    );
    const chosen = only ? [sourceTable(tables, only.head, path)] : chooseTables(tables, choice, path);
    if (keys && mode !== 'replace') found.check(chosen, keys, path, "mode: 'replace'");
    if (!only) for (const table of chosen) this.#opened.checkType(headOf(table.name, table.type));
    for (const { name } of chosen) if (refusals.has(name)) throw refusals.get(name);

    const restorer = new Restorer(this.#host, { ...choice, whole: !only && !choice.tables && !isChosen });
    const sizes = new ByTable<number>();
    for (const table of chosen) sizes.set(table, isChosen || dryRun ? 0 : table.rows);
    function* write(): Steps {
      let table: TableRestorer | undefined;
      yield* readDump(
        file,
        path,
        (_, entries) => table?.row(entries),
        (head) => {
          const rows = sizes.get(head);
          table = rows === undefined ? undefined : restorer.into(only?.head ?? head);
          if (rows) table?.store?.expect(rows);
        },
        (_, raw) => !table || table.raw(raw),
        checksums,
      );
      yield* restorer.finish();
    }
    yield* dryRun ? write() : this.gate.restores.marking(only ? [only.head] : chosen, write());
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
  if (!source) throw noSuchTable(tables, name, path);
  if (source.type === type) return source;
  throw new TablemeshError(
    'TYPE_MISMATCH',
    `${JSON.stringify(source.name)} in ${path} is of type ${source.type}, not ${type}. Use node.restore.`,
  );
}

/** The file that a dump to `path` is renamed to. A rename would replace a link, a pipe or a device, not write to it. */
export function targetOf(path: string): string {
  try {
    const found = statSync(path, { throwIfNoEntry: false });
    if (found && !found.isFile())
      throw new Error(`it is ${found.isDirectory() ? 'a folder' : 'a pipe or a device'}. Name a file`);
    const target = found ? realpathSync(path) : resolve(path);
    if (isDataFile(basename(target), () => readdirSync(dirname(target))))
      throw new Error('it would be taken for a file of the dataDir that it is in. Choose another name');
    return target;
  } catch (error) {
    throw fileError(`write ${path}`, error);
  }
}
