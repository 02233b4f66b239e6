import { TablemeshError } from '../base/error.js';
import { silentLog } from '../base/log.js';
import type { Runtime } from '../base/runtime.js';
import { DEFAULT_SETTINGS } from '../base/settings.js';
import type { Entry, Key, TableHead, TableType } from '../codec/entry.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import { ValueEncoder } from '../codec/value-encoder.js';
import { plainEntry } from '../replica/last-write-store.js';
import { isLogout, latestDeadline, type MergingStore } from '../replica/merging-store.js';
import { Replica } from '../replica/replica.js';
import { Counters } from '../tables/counters/counters.js';
import { DocumentEntries, type StoredUpdate } from '../tables/documents/entries.js';
import { MergingRows } from '../tables/merging-rows.js';
import { Notifier } from '../tables/notifier.js';
import { hasFields } from '../tables/pattern.js';
import { SessionRows } from '../tables/sessions/rows.js';
import type { StoredRow } from './frames.js';

const ignore = (): void => {};

export function isMerging(type: TableType): boolean {
  return type !== 'table' && type !== 'cache';
}

/** Epoch milliseconds, or 0 for none. */
export function deadlineOf({ entries }: StoredRow): number {
  return latestDeadline(entries.filter(({ value }) => value !== undefined));
}

/** False if it only stands for its table, is a logout, or is a document whose every edit was made void by a delete. */
export function hasValue({ head, entries }: StoredRow): boolean {
  return !isLogout(entries) && (head.type === 'documents' ? updatesOf(entries) : entries).length > 0;
}

function updatesOf(entries: readonly Entry[]): Uint8Array[] {
  const document = new DocumentEntries();
  return document.standing(entries).flatMap((entry) => document.updateIn(entry) ?? []);
}

/**
 * Turns a row's entries into the value that an operator sees, and back: a counter is its total, a session its fields,
 * and a document the list of its updates.
 */
export class RowValues {
  readonly #encoder = new ValueEncoder();
  readonly #decoder = new ValueDecoder();
  /** Holds one row at a time, so that the layout of the entries stays with the classes that write them. */
  readonly #scratch: MergingRows;
  readonly #counters: Counters;
  readonly #sessions: SessionRows;

  constructor(runtime: Runtime) {
    const replica = new Replica(runtime, DEFAULT_SETTINGS, true);
    const log = silentLog(runtime);
    const store = replica.store({ name: 'the row', type: 'sessions', max: 0, maxBytes: 0 }) as MergingStore;
    const host = {
      replica,
      log,
      notifier: new Notifier(log, runtime),
      encoder: this.#encoder,
      checkOpen: ignore,
      checkJoined: ignore,
    };
    this.#scratch = new MergingRows(store, host);
    this.#counters = new Counters(this.#scratch, {});
    this.#sessions = new SessionRows(this.#scratch);
  }

  valueOf({ head: { type }, entries }: StoredRow): unknown {
    if (type === 'counters') return this.#counters.totalOf(entries);
    if (type === 'sessions')
      return Object.fromEntries(Array.from(this.#sessions.fold(entries).fields, ([name, json]) => [name, parse(json)]));
    if (type !== 'documents') return this.#decoder.mutable(entries[0].value as string);
    return updatesOf(entries);
  }

  rowOf(head: TableHead, key: Key, value: unknown, deadline: number): StoredRow {
    checkValue(head.type, value);
    const plain = (content: unknown): Entry =>
      plainEntry(key, this.#encoder.encode(content, head.name, key), deadline, 1, 1);
    if (!isMerging(head.type)) return { head, entries: [plain(value)] };
    if (head.type === 'documents')
      return {
        head,
        entries: (value as unknown[]).map((update) => plain([update as Uint8Array, 0, 0] satisfies StoredUpdate)),
      };
    if (head.type === 'counters') this.#counters.setTotal(key, value as number, 0);
    else this.#sessions.save(key, fieldsOf(value as object), undefined, 0);
    const entries = this.#scratch.current(key).map((entry) => ({ ...entry, deadline }));
    this.#scratch.store.close();
    return { head, entries };
  }
}

/** Refuses what the readers of such a table could not use. */
function checkValue(type: TableType, value: unknown): void {
  if (type === 'counters' && !Number.isFinite(value)) throw unfit('A counter is a finite number.');
  if (type === 'sessions' && (!hasFields(value) || Array.isArray(value))) throw unfit('A session is an object.');
  if (type === 'documents' && !(Array.isArray(value) && value.length > 0 && value.every(isUpdate)))
    throw unfit('A document is a list of Yjs updates, as export writes it.');
}

function isUpdate(value: unknown): boolean {
  return value instanceof Uint8Array;
}

function fieldsOf(session: object): Map<string, string> {
  const defined = Object.entries(session).filter(([, value]) => value !== undefined);
  try {
    return new Map(defined.map(([name, value]) => [name, JSON.stringify(value)]));
  } catch {
    throw unfit('A session holds only what JSON can. Write a large integer as a string.');
  }
}

/** The error of `JSON.parse` would quote the session. */
function parse(json: string): unknown {
  try {
    if (typeof json === 'string') return JSON.parse(json);
  } catch {
    // Refused below.
  }
  throw unfit('A field of a session is not JSON.');
}

function unfit(message: string): TablemeshError {
  return new TablemeshError('INVALID_VALUE', message);
}
