import { invalidOption } from '../../base/options.js';
import type { StoreHost } from '../../client/store-options.js';
import type { ClientTable } from '../../client/table.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkKey } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';
import { checkSize } from '../../consensus/machine/calls.js';
import type { Frozen } from '../../tables/row-types.js';
import { checkKeyField } from '../../tables/table/options.js';
import type { Table } from '../../tables/table/table.js';

/** A table of the node, or of the client, that an `Atomic` was made for. */
export type AtomicTable<Value, RowKey extends Key = Key> = Table<Value, RowKey> | ClientTable<Value, RowKey>;

/** A row that a call names, once the arguments are checked. */
export interface Row {
  readonly table: string;
  readonly key: Key;
  readonly keyField: string | number | undefined;
  /** The table's. */
  readonly ttlMs: number;
}

/** Checks the rows that users name, and turns their values into bytes and back. */
export class Rows {
  readonly decoder = new ValueDecoder();
  readonly #host: Pick<StoreHost, 'optionsOf'>;
  readonly #encoder: ValueEncoder;

  constructor(host: Pick<StoreHost, 'optionsOf'>, encoder: ValueEncoder) {
    this.#host = host;
    this.#encoder = encoder;
  }

  of(call: string, table: { readonly name: string }, key: Key): Row {
    const options = this.#host.optionsOf(table);
    if (!options)
      throw invalidOption(`${call}: an Atomic takes no name, and only what table() of this node or client returned.`);
    return {
      table: table.name,
      key: checkKey(table.name, key),
      keyField: options.key,
      ttlMs: options.ttlMs ?? Infinity,
    };
  }

  encode({ table, key, keyField }: Row, value: unknown): Packed {
    const packed = this.#encoder.encode(value, table, key);
    if (keyField !== undefined) checkKeyField(table, keyField, value, key);
    return checkSize(table, key, packed) as Packed;
  }

  frozen<Value>(packed: Packed | undefined): Frozen<Value> | undefined {
    return (packed && this.decoder.frozen(packed)) as Frozen<Value> | undefined;
  }
}
