import { totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';
import { codeOf, malformed, messageOf, TablemeshError } from '../base/error.js';
import { MIB } from '../base/limits.js';
import { runSteps, type Steps } from '../base/runtime.js';
import type { Key, TableHead } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import { isLogout } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { DESCRIPTORS, deadlineOf } from '../tables/descriptors.js';
import { checkWritable } from '../tables/own-state.js';
import { RestoreRules } from '../tables/restore-rules.js';
import { Restorer } from '../tables/restorer.js';
import { checkKeyField } from '../tables/table/options.js';
import { type Frame, FrameReader, rowsIn, type StoredRow } from './frames.js';
import type { AdminHost } from './host.js';
import type { Job } from './jobs.js';
import type { Mode, Outcome } from './protocol.js';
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
  /** The memory that the rows set aside will take once they are written. */
  cost = 0;
  readonly #host: AdminHost;
  readonly #values: RowValues;
  readonly #reader = new FrameReader();
  readonly #tables = new Map<string, { head: TableHead; rows: number; key: string | number | undefined }>();
  readonly #outcome: Outcome = { done: false, written: 0, skipped: 0, expired: 0, deleted: 0, repeated: 0 };
  #frames: Frame[] = [];
  #committed: Promise<void> | undefined;

  constructor(host: AdminHost, values: RowValues) {
    this.#host = host;
    this.#values = values;
  }

  /** `otherCost` is that of the member's other uploads. */
  append(bytes: Buffer, otherCost: number): void {
    if (this.#committed) throw malformed('rows came after their commit');
    this.cost += bytes.length;
    for (const frame of this.#reader.push(bytes)) {
      if (frame.kind !== 'rows') throw malformed('a frame is out of place');
      const rows = rowsIn(frame);
      for (const row of rows) this.#check(row);
      this.cost += rows.length * ROW_BYTES;
      this.#frames.push(frame);
    }
    const heap = getHeapStatistics().total_available_size;
    // The rows end up in pages, which only the memory of the container or the machine bounds.
    const memory = Math.min(process.constrainedMemory() || Infinity, totalmem()) - process.memoryUsage.rss();
    const room = Math.max(0, Math.min(heap, memory)) / 2;
    if (this.cost + otherCost <= room) return;
    const [what, cure] = heap < memory ? ['heap', 'raise its --max-old-space-size'] : ['memory', 'give it more'];
    throw new TablemeshError(
      'LIMIT_EXCEEDED',
      `The rows need more than ${Math.floor(room / MIB)} MiB, which is half of the member's free ${what}. Send fewer at a time, or ${cure}.`,
    );
  }

  commit(mode: Mode, dryRun: boolean, whole: boolean): void {
    const { engine, catalog, beforeClose } = this.#host;
    if (this.#committed || !this.#reader.whole) throw malformed('a commit is out of place');
    for (const { head, rows } of this.#tables.values()) {
      catalog.checkType(head);
      this.#held(head)?.checkRoom(rows);
    }
    const steps = dryRun ? this.#rehearse(mode, whole) : this.#marked(mode, this.#write(mode, whole));
    const written = new Promise<void>((resolve, reject) => runSteps(engine.runtime, steps, resolve, reject));
    const finish = (): Promise<void> => written;
    beforeClose.add(finish);
    this.#committed = written
      .finally(() => beforeClose.delete(finish))
      .then(() => (dryRun ? undefined : flushForClient(this.#host)))
      .then(() => {
        this.#outcome.done = true;
      });
    this.#committed.catch(() => {}); // `outcome` reports it
  }

  async outcome(): Promise<Outcome> {
    if (!this.#committed) throw malformed('there was no commit');
    await Promise.race([
      this.#committed,
      new Promise<void>((resolve) => this.#host.engine.runtime.after(POLL_MS, resolve)),
    ]);
    return this.#outcome;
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
    if (table.key !== undefined) checkKeyField(head.name, table.key, this.#values.valueOf(row), key);
  }

  /** Visits each row, a frame at a step, and frees the frames on the way. */
  *#each(visit: (row: StoredRow) => void): Steps {
    const { engine } = this.#host;
    const frames = this.#frames.reverse();
    this.#frames = [];
    yield; // a watcher may close the node, and by the next step that waits for this work
    for (let frame = frames.pop(); frame; frame = frames.pop()) {
      engine.checkOpen();
      for (const row of rowsIn(frame)) if (row.entries.length > 0) visit(row);
      engine.notifier.drain();
      yield;
    }
    this.cost = 0;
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

  *#write(mode: Mode, whole: boolean): Steps {
    const { engine } = this.#host;
    const outcome = this.#outcome;
    const restorer = new Restorer(engine, mode, whole);
    const { result } = restorer;
    const began = engine.replica.pin(engine.replica.clock.next());
    const stores = Array.from(this.#tables.values(), ({ head }) => engine.replica.store(head));
    for (const store of stores) store.exists ||= restorer.rules.treatmentOf(store.head) !== 'omit';
    yield* this.#each(({ head, entries }) => {
      const store = engine.replica.store(head);
      const slot = store.slotOf(entries[0].key);
      const fresh = slot >= 0 && store.stampAt(slot) > began();
      restorer.row(store, entries);
      if (fresh && result.restored > outcome.written) outcome.repeated++;
      outcome.written = result.restored;
      outcome.skipped = result.skipped;
      outcome.expired = result.expired;
    });
    for (const store of stores) yield* restorer.finish(store);
    outcome.deleted = result.deleted;
    outcome.leftOut = [...restorer.rules.leftOut];
    engine.notifier.drain();
  }

  *#rehearse(mode: Mode, whole: boolean): Steps {
    const outcome = this.#outcome;
    const rules = new RestoreRules(this.#host.engine.replica, mode, whole);
    const written = new Map(Array.from(this.#tables.keys(), (id) => [id, new Set<Key>()]));
    const replaces = (head: TableHead): boolean => rules.treatmentOf(head) === 'replace';
    let spared = 0;
    yield* this.#each((row) => {
      const { head, entries } = row;
      const { key } = entries[0];
      const keys = written.get(idOf(head)) as Set<Key>;
      const repeated = keys.has(key);
      const store = this.#held(head);
      const present = store !== undefined && store.slotOf(key) >= 0;
      const verdict = rules.judge(head, store, entries, deadlineOf(row), repeated);
      if (verdict === 'logout') outcome.deleted += Number(present && !replaces(head));
      else if (verdict !== 'write') outcome[verdict]++;
      else {
        outcome.written++;
        keys.add(key);
        if (repeated) outcome.repeated++;
        else if (present && replaces(head)) spared++;
      }
    });
    const replaced = [...this.#tables.values()].filter(({ head }) => replaces(head));
    const held = replaced.reduce((rows, { head }) => rows + (this.#held(head)?.size ?? 0), 0);
    outcome.deleted += Math.max(0, held - spared);
    outcome.leftOut = [...rules.leftOut];
  }
}
