import { dirname } from 'node:path';
import { codeOf } from '../base/error.js';
import type { Cancel, Runtime, Steps } from '../base/runtime.js';
import { type Entry, NO_MARKS, type TableHead, type TableType } from '../codec/entry.js';
import type { RawEntry } from '../codec/raw-entry.js';
import type { RecordSink, RecordWriter } from '../codec/records.js';
import { isLogout } from '../replica/merging-store.js';
import type { Capture, Store } from '../replica/store.js';
import { DESCRIPTORS } from '../tables/descriptors.js';
import { BlockReader } from './block-reader.js';
import type { File, FileSystem } from './file-system.js';
import { writeWholeFile } from './whole-file.js';

export interface DumpResult {
  rows: number;
  bytes: number;
}

/** What a dump or a snapshot holds. */
export interface FileInfo {
  kind: 'dump' | 'snapshot';
  /** Of the file format. */
  version: number;
  cluster: string;
  /** Epoch milliseconds. */
  createdAt: number;
  bytes: number;
  /** In all tables, those that have expired since included. */
  rows: number;
  tables: { name: string; type: TableType; rows: number }[];
}

/** A table as it stood at one moment. */
export interface Captured {
  readonly head: TableHead;
  readonly entries: Capture;
}

const ADVICE = 'Nothing was changed. Use another copy of the file.';

export function capture(store: Store): Captured {
  return { head: store.head, entries: store.capture() };
}

export function writeDump(
  { files, runtime, cluster }: { files: FileSystem; runtime: Runtime; cluster: string },
  path: string,
  tables: readonly Captured[],
  done: (result: DumpResult) => void,
  failed: (error: unknown) => void,
): Cancel {
  let rows = 0;
  function* records(out: RecordWriter): Steps {
    for (const { head, entries } of tables) {
      out.marks(head, NO_MARKS);
      rows += yield* entries.write(out);
    }
  }
  const draft = `${path}.${runtime.randomId().toString(36)}.tmp`;
  const commit = (): void => files.rename(draft, path, dirname(path));
  return writeWholeFile(
    files,
    runtime,
    { kind: 'dump', cluster, draft, records, commit },
    (bytes) => done({ rows, bytes }),
    failed,
  );
}

/**
 * Hands over each row and each logout of a file: all the entries of one key. `table` is called first for each table,
 * empty or not. `raw` is offered a plain table's rows first, and returns whether it took one. `checked` is for
 * {@link BlockReader.whole}.
 */
export function* readDump(
  file: File,
  path: string,
  row: (head: TableHead, entries: readonly Entry[]) => void,
  table: (head: TableHead) => void = () => {},
  raw?: (head: TableHead, entry: RawEntry) => boolean,
  checked?: number[],
): Steps<BlockReader> {
  const reader = new BlockReader(file, path, ['dump', 'snapshot'], ADVICE);
  let current: TableHead | undefined;
  let entries: Entry[] = [];
  const endRow = (): void => {
    const logout = current && DESCRIPTORS[current.type].hasLogouts ? entries.find(({ final }) => final) : undefined;
    const kept = logout ? [logout] : entries.filter(({ final }) => !final);
    if (current && (logout || kept.some(({ value }) => value !== undefined))) row(current, kept);
    entries = [];
  };
  const enter = (head: TableHead): void => {
    if (head === current || (head.name === current?.name && head.type === current.type)) return;
    endRow();
    current = head;
    table(head);
  };
  const ignore = (): void => {};
  const sink: Partial<RecordSink> = {
    // A snapshot keeps the marks of a dropped table too. One that was written again shows by its entries.
    marks: (head, { dropped }) => dropped === 0 && enter(head),
    entry: (head, entry) => {
      enter(head);
      if (entries.length > 0 && entries[0].key !== entry.key) endRow();
      entries.push(entry);
    },
    raw:
      raw &&
      ((head, entry) => {
        enter(head);
        if (entries.length > 0) endRow();
        return raw(head, entry);
      }),
    seen: ignore,
    clock: ignore,
  };
  yield* reader.whole(sink, checked);
  endRow();
  return reader;
}

/** Whether there is a dump at `path` that has a row or a logout. It reads only as far as the first. */
export function holdsRows(files: FileSystem, path: string): boolean {
  let file: File | undefined;
  let found = false;
  try {
    file = files.open(path, 'read');
    const steps = readDump(file, path, () => {
      found = true;
    });
    while (!found && !steps.next().done);
  } catch (error) {
    found ||= codeOf(error) === 'UNSUPPORTED_VERSION' || codeOf(error) === 'EACCES';
  } finally {
    file?.close();
  }
  return found;
}

/** Checks the whole file, and counts its rows. `check` may refuse one, and can be spared those of other tables. */
export function* inspectDump(
  file: File,
  path: string,
  check?: (head: TableHead, entries: readonly Entry[]) => void,
  isChecked: (head: TableHead) => boolean = () => check !== undefined,
  checksums?: number[],
): Steps<FileInfo> {
  const tables: FileInfo['tables'] = [];
  let checked = false;
  const { kind, version, label, size } = yield* readDump(
    file,
    path,
    (head, entries) => {
      if (isLogout(entries)) return;
      tables[tables.length - 1].rows++;
      check?.(head, entries);
    },
    (head) => {
      tables.push({ name: head.name, type: head.type, rows: 0 });
      checked = isChecked(head);
    },
    () => !checked && ++tables[tables.length - 1].rows > 0,
    checksums,
  );
  const rows = tables.reduce((sum, table) => sum + table.rows, 0);
  return { kind: kind as FileInfo['kind'], version, ...label, bytes: size, rows, tables };
}
