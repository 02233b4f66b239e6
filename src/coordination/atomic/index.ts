import {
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
import type { ClientTable } from '../../client/table.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { type Answer, type Call, checkSize, type Reading } from '../../consensus/machine/calls.js';
import type { Frozen, Input } from '../../tables/row-types.js';
import { checkUpdateResult } from '../../tables/table/callbacks.js';
import { checkKeyField, type TableOptions } from '../../tables/table/options.js';
import type { Table } from '../../tables/table/table.js';
import { COORDINATOR, type Coordinator } from '../coordinator.js';
import type { LockContext } from './locks.js';
import { Session } from './session.js';

export type { Coordinator, LockContext };

/** A table of the node, or of the client, that an `Atomic` was made for. */
export type AtomicTable<Value, RowKey extends Key = Key> = Table<Value, RowKey> | ClientTable<Value, RowKey>;

export interface AtomicOptions {
  /** Says which side of a split goes on, and gives the fencing tokens. Give every node the same. */
  coordinator?: Coordinator;
}

export interface AtomicWriteOptions extends WaitOptions {
  /** For a row that the call creates. Default: the table's. */
  ttlMs?: number;
}

/** A row that a call names, once the arguments are checked. */
interface Row extends TableOptions {
  readonly table: string;
  readonly rowKey: Key;
}

const WRITE_RULES: Rules<AtomicWriteOptions> = { ttlMs: TTL, ...WAIT_RULES };
const AMOUNT = rule('a finite number', Number.isFinite);

/** Calls on ordinary tables that are atomic across the cluster, and locks. The leader of a Raft group decides them. */
export class Atomic {
  readonly #host: StoreHost;
  readonly #session: Session;
  readonly #decoder = new ValueDecoder();

  constructor(node: NodeOrClient, options?: AtomicOptions) {
    this.#host = storeHostOf(node, 'Atomic');
    const { coordinator } = checkOptions('Atomic', options, { coordinator: COORDINATOR });
    this.#host.life.checkOpen();
    this.#session = this.#host.shared('atomic', () => new Session(node, coordinator));
    if (coordinator && !this.#session.hasCoordinator)
      throw invalidOption('Atomic: this node has one without a coordinator already. Give it to the first.');
  }

  /** The row, after every atomic call that has resolved on any node. */
  async get<Value, RowKey extends Key>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    options?: WaitOptions,
  ): Promise<Frozen<Value> | undefined> {
    const { rowKey } = this.#row('get', table, key);
    const answer = await this.#call(['get', table.name, rowKey], checkOptions('get', options, WAIT_RULES));
    return this.#frozen((answer as Reading)[0]);
  }

  /** Writes the row unless there is one. True for exactly one caller. */
  async setNew<Value, RowKey extends Key>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    value: NoInfer<Input<Value>>,
    options?: AtomicWriteOptions,
  ): Promise<boolean> {
    const row = this.#row('setNew', table, key);
    const { ttlMs = row.ttlMs ?? Infinity, ...waiting } = checkOptions('setNew', options, WRITE_RULES);
    return (await this.#call(['setNew', row.table, row.rowKey, this.#encode(row, value), ttlMs], waiting)) as boolean;
  }

  /** Deletes the row, and gives it to exactly one caller. */
  async take<Value, RowKey extends Key>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    options?: WaitOptions,
  ): Promise<Frozen<Value> | undefined> {
    const { rowKey } = this.#row('take', table, key);
    const answer = await this.#call(['take', table.name, rowKey], checkOptions('take', options, WAIT_RULES));
    return this.#frozen(answer as Packed | undefined);
  }

  /** Adds to a row that is a number, or to 0, and gives the new total. The deadline is kept. */
  async increment<RowKey extends Key>(
    table: AtomicTable<number, RowKey> | AtomicTable<unknown, RowKey>,
    key: NoInfer<RowKey>,
    amount = 1,
    options?: AtomicWriteOptions,
  ): Promise<number> {
    const row = this.#row('increment', table, key);
    checkArgument('increment', 'the amount', amount, AMOUNT);
    const { ttlMs = row.ttlMs ?? Infinity, ...waiting } = checkOptions('increment', options, WRITE_RULES);
    if (row.key !== undefined)
      throw invalidOption(`increment: ${row.table} has a key field, so no row is a number. Use update.`);
    return (await this.#call(['increment', row.table, row.rowKey, amount, ttlMs], waiting)) as number;
  }

  /**
   * `change` gets a mutable copy, and returns the next value or `undefined` to delete. It runs here, and again if
   * another caller was first. Altering the copy without returning it is refused. Gives the new row. The deadline is kept.
   */
  async update<Value, RowKey extends Key>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    change: (old: Value | undefined) => NoInfer<Input<Value> | undefined | PromiseLike<Input<Value> | undefined>>,
    options?: AtomicWriteOptions,
  ): Promise<Frozen<Value> | undefined> {
    const row = this.#row('update', table, key);
    checkArgument('update', 'the third argument', change, FUNCTION);
    const { ttlMs = row.ttlMs ?? Infinity, ...waiting } = checkOptions('update', options, WRITE_RULES);
    const next = async (old: Packed | undefined): Promise<Packed | undefined> => {
      const copy = old === undefined ? undefined : (this.#decoder.mutable(old) as Value);
      const value = await change(copy);
      checkUpdateResult(this.#session.host.encoder, row.table, row.rowKey, { stored: old, copy, result: value });
      return value === undefined ? undefined : this.#encode(row, value);
    };
    return this.#frozen(
      await this.#session.open.updates.run({ table: row.table, key: row.rowKey, ttlMs, next }, waiting),
    );
  }

  /** Runs `work` while no other holds the lock of that name, and gives its result. `timeoutMs` bounds only the wait. */
  async lock<Result>(
    name: string,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    options?: WaitOptions,
  ): Promise<Result> {
    checkArgument('lock', 'the name', name, NAME);
    checkArgument('lock', 'the second argument', work, FUNCTION);
    const waiting = checkOptions('lock', options, WAIT_RULES);
    this.#host.life.checkOpen();
    return this.#session.locks.run(name, work, waiting);
  }

  #call(call: Call, options: WaitOptions): Promise<Answer> {
    const { caller } = this.#session.open;
    return caller.run(call[0], options, (operation) => caller.send(call, operation));
  }

  #row(call: string, table: { readonly name: string }, key: Key): Row {
    const options = this.#host.optionsOf(table);
    if (!options)
      throw invalidOption(
        `${call}: this Atomic was made for one node, and takes only what table() of this node returned.`,
      );
    return { key: options.key, ttlMs: options.ttlMs, table: table.name, rowKey: checkKey(table.name, key) };
  }

  #encode({ table, rowKey, key }: Row, value: unknown): Packed {
    const packed = this.#session.host.encoder.encode(value, table, rowKey);
    if (key !== undefined) checkKeyField(table, key, value, rowKey);
    return checkSize(table, rowKey, packed) as Packed;
  }

  #frozen<Value>(packed: Packed | undefined): Frozen<Value> | undefined {
    return (packed && this.#decoder.frozen(packed)) as Frozen<Value> | undefined;
  }
}
