import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  FUNCTION,
  invalidOption,
  NAME,
  type Rules,
  rule,
  TTL,
} from '../../base/options.js';
import { WAIT_RULES, type WaitOptions } from '../../base/wait.js';
import { type NodeOrClient, type StoreHost, storeHostOf } from '../../client/store-options.js';
import type { TableKey } from '../../codec/array-key.js';
import type { Packed } from '../../codec/entry.js';
import { type Answer, type Lifetime, NOT_YET, type Reading, type RowCall } from '../../consensus/machine/calls.js';
import { PERMITS } from '../../consensus/machine/lock-queues.js';
import type { Frozen, Input } from '../../tables/row-types.js';
import { checkUpdateResult } from '../../tables/table/callbacks.js';
import { COORDINATOR, type Coordinator } from '../coordinator.js';
import type { Attempt } from './attempt.js';
import type { LockContext, TryLockResult } from './locks.js';
import { type AtomicTable, type Row, Rows } from './rows.js';
import { Session } from './session.js';
import { Transaction } from './transaction.js';
import { conflict, pause } from './transactions.js';

export type { AtomicTable, Coordinator, LockContext, Transaction, TryLockResult };

export interface AtomicOptions {
  /** Says which side of a split goes on, and gives the fencing tokens. Give every node the same. */
  coordinator?: Coordinator;
}

export interface AtomicWriteOptions extends WaitOptions {
  /** For a row that has no deadline yet. Default: the table's, for a row that the call creates. */
  ttlMs?: number;
}

export interface UpdateOptions extends WaitOptions {
  /** The row lives this long from now. Default: it keeps its deadline, or if it is new gets the table's. */
  ttlMs?: number;
  /** `ttlMs` is only for a row that has no deadline yet, as for a window of time. With `false`, the row's deadline is always set anew. */
  keepTtl?: boolean;
}

export interface LockOptions extends WaitOptions {
  /** The most that may hold the lock at once. Default: 1. */
  permits?: number;
}

const WRITE_RULES: Rules<AtomicWriteOptions> = { ttlMs: TTL, ...WAIT_RULES };
const UPDATE_RULES: Rules<UpdateOptions> = { ...WRITE_RULES, keepTtl: BOOLEAN };
const LOCK_RULES: Rules<LockOptions> = { permits: PERMITS, ...WAIT_RULES };
const AMOUNT = rule('a finite number', Number.isFinite);

/** Calls on ordinary tables that are atomic across the cluster, and locks. The leader of a Raft group decides them. */
export class Atomic {
  readonly #host: StoreHost;
  readonly #session: Session;
  readonly #rows: Rows;

  constructor(node: NodeOrClient, options?: AtomicOptions) {
    this.#host = storeHostOf(node, 'Atomic');
    const { coordinator } = checkOptions('Atomic', options, { coordinator: COORDINATOR });
    this.#host.life.checkOpen();
    this.#session = this.#host.shared('atomic', () => new Session(node, coordinator));
    this.#rows = new Rows(this.#host);
    if (coordinator && !this.#session.hasCoordinator)
      throw invalidOption('Atomic: this node has one without a coordinator already. Give it to the first.');
  }

  /** The row, after every atomic call that has resolved on any node. */
  async get<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    options?: WaitOptions,
  ): Promise<Frozen<Value> | undefined> {
    const row = this.#rows.of('get', table, key);
    const answer = await this.#call(['get', row.table, row.key], checkOptions('get', options, WAIT_RULES));
    return this.#rows.read(row, (answer as Reading)[0]);
  }

  /** Writes the row unless there is one. True for exactly one caller. */
  async setNew<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    value: NoInfer<Input<Value>>,
    options?: AtomicWriteOptions,
  ): Promise<boolean> {
    const row = this.#rows.of('setNew', table, key);
    const { ttlMs = row.ttlMs, ...waiting } = checkOptions('setNew', options, WRITE_RULES);
    return (await this.#call(
      ['setNew', row.table, row.key, this.#rows.encode(row, value), [ttlMs]],
      waiting,
    )) as boolean;
  }

  /** Deletes the row, and gives it to exactly one caller. */
  async take<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    options?: WaitOptions,
  ): Promise<Frozen<Value> | undefined> {
    const row = this.#rows.of('take', table, key);
    const waiting = checkOptions('take', options, WAIT_RULES);
    if (!row.shape.options.upgrade)
      return this.#rows.frozen((await this.#call(['take', row.table, row.key], waiting)) as Packed | undefined);
    // It is read first, so that a row which fails its upgrade stays.
    return this.transaction(async (tx) => {
      const value = await tx.get(table, key);
      if (value !== undefined) tx.delete(table, key);
      return value;
    }, waiting);
  }

  /** Adds to a row that is a number, or to 0, and gives the new total. A deadline is kept, so `ttlMs` is a window of time. */
  async increment<RowKey extends TableKey>(
    table: AtomicTable<number, RowKey> | AtomicTable<unknown, RowKey>,
    key: NoInfer<RowKey>,
    amount = 1,
    options?: AtomicWriteOptions,
  ): Promise<number> {
    const row = this.#rows.of('increment', table, key);
    checkArgument('increment', 'the amount', amount, AMOUNT);
    const { ttlMs, ...waiting } = checkOptions('increment', options, WRITE_RULES);
    const { key: keyField, schema, upgrade } = row.shape.options;
    if (schema || upgrade)
      throw invalidOption(
        `increment: the leader adds, and cannot apply the schema or upgrade of ${row.table}. Use update.`,
      );
    if (keyField !== undefined)
      throw invalidOption(`increment: ${row.table} has a key field, so no row is a number. Use update.`);
    return (await this.#call(
      ['increment', row.table, row.key, amount, lifetimeOf(row, ttlMs, true)],
      waiting,
    )) as number;
  }

  /**
   * A transaction on one row. `change` gets a mutable copy, and returns the next value or `undefined` to delete. It runs
   * here, and again if another caller was first. Altering the copy without returning it is refused. Gives the new row.
   */
  async update<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    change: (old: Value | undefined) => NoInfer<Input<Value> | undefined | PromiseLike<Input<Value> | undefined>>,
    options?: UpdateOptions,
  ): Promise<Frozen<Value> | undefined> {
    const rows = this.#rows;
    const row = rows.of('update', table, key);
    checkArgument('update', 'the third argument', change, FUNCTION);
    const {
      keepTtl,
      ttlMs = keepTtl === false ? row.ttlMs : undefined,
      ...waiting
    } = checkOptions('update', options, UPDATE_RULES);
    const work = async (attempt: Attempt): Promise<Packed | undefined> => {
      const stored = row.shape.upgraded(row.key, await attempt.read(row.table, row.key));
      const copy = stored === undefined ? undefined : (rows.decoder.mutable(stored) as Value);
      const result = await change(copy);
      checkUpdateResult(this.#session.host.encoder, row.table, row.key, { stored, copy, result });
      const value = result === undefined ? undefined : rows.encode(row, result, stored);
      const lifetime = lifetimeOf(row, value === undefined ? undefined : ttlMs, keepTtl === true);
      if (value !== stored || lifetime[1] !== 'always') attempt.change(() => [row.table, row.key, value, lifetime]);
      return value;
    };
    return rows.frozen(await this.#session.open.transactions.run('update', work, waiting, [row.table, row.key]));
  }

  /**
   * Reads and writes any rows as if nothing else ran meanwhile, and gives what `work` returns. `work` runs here, and again
   * if another caller was first, so it should have no other effect. If it throws, nothing is written.
   */
  async transaction<Result>(
    work: (tx: Transaction) => Result | PromiseLike<Result>,
    options?: WaitOptions,
  ): Promise<Result> {
    checkArgument('transaction', 'the first argument', work, FUNCTION);
    const waiting = checkOptions('transaction', options, WAIT_RULES);
    this.#host.life.checkOpen();
    return this.#session.open.transactions.run(
      'transaction',
      (attempt) => work(new Transaction(attempt, this.#rows)),
      waiting,
    );
  }

  /** Runs `work` once it holds the lock of that name, and gives its result. `timeoutMs` bounds only the wait. */
  async lock<Result>(
    name: string,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    options?: LockOptions,
  ): Promise<Result> {
    return (await this.#lock('lock', name, work, options)).value as Result;
  }

  /** Like `lock`, but it never waits in line. If the lock is taken, `work` does not run. */
  tryLock<Result>(
    name: string,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    options?: LockOptions,
  ): Promise<TryLockResult<Result>> {
    return this.#lock('tryLock', name, work, options);
  }

  async #lock<Result>(
    call: string,
    name: string,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    options: LockOptions | undefined,
  ): Promise<TryLockResult<Result>> {
    checkArgument(call, 'the name', name, NAME);
    checkArgument(call, 'the second argument', work, FUNCTION);
    const { permits = 1, ...waiting } = checkOptions(call, options, LOCK_RULES);
    this.#host.life.checkOpen();
    return this.#session.locks.run({ name, permits, queues: call === 'lock' }, work, waiting);
  }

  #call(call: RowCall, options: WaitOptions): Promise<Answer> {
    const { caller, host } = this.#session.open;
    return caller.run(call[0], options, async (operation) => {
      for (;;) {
        const answer = await caller.send(call, operation);
        if (answer !== NOT_YET) return answer;
        operation.excuse = () => conflict(call[0], [call[1], call[2]]);
        await pause(host);
      }
    });
  }
}

function lifetimeOf(row: Row, ttlMs: number | undefined, keepsTtl: boolean): Lifetime {
  return ttlMs === undefined ? [row.ttlMs, 'always'] : [ttlMs, keepsTtl ? 'if set' : undefined];
}
