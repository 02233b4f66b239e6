import type { TableKey } from '../../codec/array-key.js';
import { ttlOf, type WriteOptions } from '../../tables/deadline.js';
import type { Frozen, Input } from '../../tables/row-types.js';
import type { Attempt } from './attempt.js';
import type { AtomicTable, Rows } from './rows.js';

/** One run of a transaction's function. Its writes are made together when that returns, or not at all. */
export class Transaction {
  readonly #attempt: Attempt;
  readonly #rows: Rows;

  /** @internal */
  constructor(attempt: Attempt, rows: Rows) {
    this.#attempt = attempt;
    this.#rows = rows;
  }

  /** The frozen row, or `undefined`. It shows this transaction's own writes. */
  async get<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
  ): Promise<Frozen<Value> | undefined> {
    const row = this.#rows.of('get', table, key);
    return this.#rows.read(row, await this.#attempt.read(row.table, row.key));
  }

  /** As a table's `set`, the row lives for `ttlMs`, by default the table's. If this throws, the transaction writes nothing. */
  set<Value, RowKey extends TableKey>(
    table: AtomicTable<Value, RowKey>,
    key: NoInfer<RowKey>,
    value: NoInfer<Input<Value>>,
    options?: WriteOptions,
  ): void {
    this.#attempt.change(() => {
      const row = this.#rows.of('set', table, key);
      const packed = this.#rows.encode(row, value, this.#attempt.found(row.table, row.key));
      return [row.table, row.key, packed, [ttlOf('set', options, row.ttlMs) as number]];
    });
  }

  /** Deletes the row when the transaction commits, if there is one. */
  delete<Value, RowKey extends TableKey>(table: AtomicTable<Value, RowKey>, key: NoInfer<RowKey>): void {
    this.#attempt.change(() => {
      const row = this.#rows.of('delete', table, key);
      return [row.table, row.key, undefined, [Infinity, 'always']];
    });
  }
}
