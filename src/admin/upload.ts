import { totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';
import { codeOf, malformed, messageOf, TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { runSteps, type Steps } from '../base/runtime.js';
import type { TableHead } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import { isLogout } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { DESCRIPTORS, deadlineOf } from '../tables/descriptors.js';
import { checkWritable } from '../tables/own-state.js';
import { Restorer } from '../tables/restorer.js';
import { checkKeyField } from '../tables/table/options.js';
import { type Frame, FrameReader, rowsIn, type StoredRow } from './frames.js';
import type { AdminHost } from './host.js';
import type { Job } from './jobs.js';
import type { Commit, Mode, Outcome } from './protocol.js';
import type { RowValues } from './rows.js';

/** What a row costs in a table, beside its key and value. */
const ROW_BYTES = 100;
const MAX_TABLES = 10_000;
const LAST_DATE_MS = 8.64e15;
const FLUSH_MS = 120_000;
/** A request for the outcome is answered after this long, finished or not. */
const POLL_MS = 200;

export async function flushForClient({ waits, engine }: AdminHost): Promise<void> {
  await waits.flush({ disk: engine.dataDir !== undefined, timeoutMs: FLUSH_MS }).catch((error) => {
    if (codeOf(error) !== 'FILE_ERROR') throw error;
    throw new TablemeshError('FILE_ERROR', `The change was made, but is not on the member's disk. ${messageOf(error)}`);
  });
}

function idOf({ type, name }: TableHead): string {
  return `${type} ${name}`;
}

/**
 * Rows that a client sends. They are checked and set aside as they come, and none is written before the commit. From
 * then on the work no longer depends on the client.
 */
export class Upload implements Job {
  /** What the rows that are set aside will take once they are written. Most live in pages, outside the heap. */
  cost = { memory: 0, heap: 0 };
  readonly #host: AdminHost;
  readonly #values: RowValues;
  readonly #reader = new FrameReader();
  readonly #tables = new Map<string, { head: TableHead; rows: number; key: string | number | undefined }>();
  #restorer: Restorer | undefined;
  #isDone = false;
  #frames: Frame[] = [];
  #committed: Promise<void> | undefined;

  constructor(host: AdminHost, values: RowValues) {
    this.#host = host;
    this.#values = values;
  }

  append(bytes: Buffer): void {
    const { cost } = this;
    if (this.#committed) throw malformed('rows came after their commit');
    cost.memory += bytes.length;
    for (const frame of this.#reader.push(bytes)) {
      if (frame.kind !== 'rows') throw malformed('a frame is out of place');
      const rows = rowsIn(frame);
      for (const row of rows) this.#check(row);
      cost.memory += rows.length * ROW_BYTES;
      this.#frames.push(frame);
    }
  }

  commit({ distinct, ...terms }: Commit): void {
    const { engine, catalog, beforeClose } = this.#host;
    const { mode, dryRun } = terms;
    if (this.#committed || !this.#reader.whole) throw malformed('a commit is out of place');
    for (const { head, rows } of this.#tables.values()) {
      catalog.checkType(head);
      this.#held(head)?.checkRoom(rows);
    }
    this.#restorer = new Restorer(engine, { ...terms, mayRepeat: !distinct });
    const steps = dryRun ? this.#write(this.#restorer) : this.#marked(mode, this.#write(this.#restorer));
    const written = new Promise<void>((resolve, reject) => runSteps(engine.runtime, steps, resolve, reject));
    const finish = (): Promise<void> => written;
    beforeClose.add(finish);
    this.#committed = written
      .finally(() => beforeClose.delete(finish))
      .then(() => (dryRun ? undefined : flushForClient(this.#host)))
      .then(() => {
        this.#isDone = true;
      });
    this.#committed.catch(() => {}); // `outcome` reports it
  }

  async outcome(): Promise<Outcome> {
    if (!this.#restorer) throw malformed('there was no commit');
    await Promise.race([
      this.#committed,
      new Promise<void>((resolve) => this.#host.engine.runtime.after(POLL_MS, resolve)),
    ]);
    const { totals, repeated } = this.#restorer;
    const { restored: written, ...others } = totals;
    const { leftOut = [], tables = [] } = this.#isDone ? this.#restorer.result : {};
    return { done: this.#isDone, written, ...others, repeated, leftOut, tables };
  }

  close(): void {
    this.#frames = [];
  }

  #held({ type, name }: TableHead): Store | undefined {
    return this.#host.engine.replica.find(type, name);
  }

  #check(row: StoredRow): void {
    const { head, entries } = row;
    const id = idOf(head);
    let table = this.#tables.get(id);
    if (!table) {
      checkWritable(head.name);
      this.#host.catalog.checkType(head);
      if (this.#tables.size >= MAX_TABLES)
        throw new TablemeshError('LIMIT_EXCEEDED', `There are over ${MAX_TABLES} tables. Send fewer at a time.`);
      const store = this.#held(head);
      table = { head, rows: 0, key: store && this.#host.catalog.optionsOf(store).key };
      this.#tables.set(id, table);
    }
    if (entries.length === 0) return;
    table.rows++;
    const key = checkKey(head.name, entries[0].key);
    if (isLogout(entries) && DESCRIPTORS[head.type].hasLogouts && entries.length === 1) return;
    if (
      entries.some(({ final }) => final) ||
      entries.every(({ value }) => value === undefined) ||
      (!DESCRIPTORS[head.type].merges && entries.length > 1)
    )
      throw malformed('a row has no value, or several');
    if (deadlineOf(row) > LAST_DATE_MS) throw malformed('a deadline is out of range');
    this.#values.check(row);
    this.cost.heap += DESCRIPTORS[head.type].heapBytes?.(entries) ?? 0;
    if (table.key !== undefined) checkKeyField(head.name, table.key, this.#values.valueOf(row), key);
  }

  /** One row is never half written. */
  #marked(mode: Mode, steps: Steps): Steps {
    const tables = [...this.#tables.values()];
    if (mode !== 'replace' && tables.reduce((sum, { rows }) => sum + rows, 0) <= 1) return steps;
    return this.#host.backups.gate.restores.marking(
      tables.map(({ head }) => head),
      steps,
    );
  }

  *#write(restorer: Restorer): Steps {
    const { engine } = this.#host;
    const frames = this.#frames.reverse();
    this.#frames = [];
    for (const { head } of this.#tables.values()) restorer.into(head);
    yield; // a watcher may close the node, and by the next step that waits for this work
    for (let frame = frames.pop(); frame; frame = frames.pop()) {
      engine.checkOpen();
      for (const { head, entries } of rowsIn(frame)) if (entries.length > 0) restorer.into(head).row(entries);
      engine.notifier.drain();
      yield;
    }
    this.cost = { memory: 0, heap: 0 };
    yield* restorer.finish();
    engine.notifier.drain();
  }
}

/** Throws unless there is room for those. The other half is for the rows as they wait, and for the member's own work. */
export function checkRoom(uploads: readonly Upload[]): void {
  const free = {
    memory: Math.min(process.constrainedMemory() || Infinity, totalmem()) - process.memoryUsage.rss(),
    heap: getHeapStatistics().total_available_size,
  };
  for (const [what, cure] of [
    ['memory', 'give it more'],
    ['heap', 'raise its --max-old-space-size'],
  ] as const) {
    const room = Math.max(0, free[what]) / 2;
    if (uploads.reduce((sum, { cost }) => sum + cost[what], 0) <= room) continue;
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `The rows need more than ${Math.floor(room / MIB)} MiB, which is half of the member's free ${what}. Send fewer at a time, or ${cure}.`,
    );
  }
}
