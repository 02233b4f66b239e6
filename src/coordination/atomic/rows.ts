import { invalidOption } from '../../base/options.js';
import type { StoreHost } from '../../client/store-options.js';
import type { ClientTable } from '../../client/table.js';
import type { TableKey } from '../../codec/array-key.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkTableKey } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { checkSize } from '../../consensus/machine/calls.js';
import type { Frozen } from '../../tables/row-types.js';
import type { Shape } from '../../tables/table/shape.js';
import type { Table } from '../../tables/table/table.js';

/** A table of the node, or of the client, that an `Atomic` was made for. */
export type AtomicTable<Value, RowKey extends TableKey = Key> = Table<Value, RowKey> | ClientTable<Value, RowKey>;

/** A row that a call names, once the arguments are checked. */
export interface Row {
  readonly table: string;
  readonly key: Key;
  readonly shape: Shape;
  /** The table's. */
  readonly ttlMs: number;
}

/** Checks the rows that users name, and turns their values into bytes and back. */
export class Rows {
  readonly decoder = new ValueDecoder();
  readonly #host: Pick<StoreHost, 'shapeOf'>;

  constructor(host: Pick<StoreHost, 'shapeOf'>) {
    this.#host = host;
  }

  of(call: string, table: { readonly name: string }, key: TableKey): Row {
    const shape = this.#host.shapeOf(table);
    if (!shape)
      throw invalidOption(`${call}: an Atomic takes no name, and only what table() of this node or client returned.`);
    return {
      table: table.name,
      key: checkTableKey(table.name, key),
      shape,
      ttlMs: shape.options.ttlMs ?? Infinity,
    };
  }

  /** `held` is the row as it was read, if it was. */
  encode({ table, key, shape }: Row, value: unknown, held?: Packed): Packed {
    return checkSize(table, key, shape.encode(shape.parse(key, value), held)) as Packed;
  }

  read<Value>({ key, shape }: Row, stored: Packed | undefined): Frozen<Value> | undefined {
    return this.frozen(shape.upgraded(key, stored));
  }

  frozen<Value>(packed: Packed | undefined): Frozen<Value> | undefined {
    return (packed && this.decoder.frozen(packed)) as Frozen<Value> | undefined;
  }
}
