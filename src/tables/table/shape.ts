import { types } from 'node:util';
import { TablemeshError } from '../../base/error.js';
import type { Key, Packed } from '../../codec/entry.js';
import { checkTableKey, describeRow, isTableKey } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { ValueEncoder } from '../../codec/value-encoder.js';
import { fieldOf } from '../pattern.js';
import { keepHeld } from './held-fields.js';
import { checkKeyField, keyFieldOf, keyOf, type TableOptions } from './options.js';
import { parse } from './schema.js';

/** A row on its way in. */
export interface Parsed {
  readonly key: Key;
  readonly given: unknown;
  /** What the schema made of it. */
  readonly value: unknown;
}

/** Applies a table's `key`, `schema` and `upgrade` to its rows: on a node, in a client and in atomic calls. */
export class Shape {
  readonly table: string;
  /** A hot reload replaces `schema` and `upgrade` in these. */
  readonly options: TableOptions;
  readonly #encoder: ValueEncoder;
  #decoder: ValueDecoder | undefined;

  constructor(table: string, options: TableOptions, encoder: ValueEncoder) {
    this.table = table;
    this.options = options;
    this.#encoder = encoder;
  }

  parse(key: Key, given: unknown): Parsed {
    const { schema } = this.options;
    return { key, given, value: schema ? parse(schema, given, () => describeRow(this.table, key)) : given };
  }

  /** For a row that holds its key, which the schema may fill in or change. */
  parseKeyed(call: string, given: unknown): Parsed {
    const { table, options } = this;
    const field = keyFieldOf(call, table, options);
    const name = (key = fieldOf(given, field)): string =>
      isTableKey(key) ? describeRow(table, checkTableKey(table, key)) : `${table}[…]`;
    const value = options.schema ? parse(options.schema, given, name) : given;
    return { key: keyOf(table, field, value), given, value };
  }

  /** `held` is the row that it takes the place of, or in an edit the row that it was made from. */
  encode({ key, given, value }: Parsed, held?: Packed): Packed {
    const row = held && value !== given ? keepHeld(value, given, this.#mutable(held)) : value;
    const packed = this.#encoder.encode(row, this.table, key);
    if (this.options.key !== undefined) checkKeyField(this.table, this.options.key, row, key);
    return packed;
  }

  /** With the fields that the schema stripped, for a member to choose from. `undefined` if those cannot be stored. */
  unstripped({ key, given, value }: Parsed): Packed | undefined {
    try {
      return this.#encoder.encode(keepHeld(value, given, given), this.table, key);
    } catch {
      return undefined;
    }
  }

  /** A stored row as this process reads it. */
  upgraded<Stored extends Packed | undefined>(key: Key, stored: Stored): Stored {
    const { upgrade } = this.options;
    if (!upgrade || stored === undefined) return stored;
    const failure = (what: string, options?: ErrorOptions): TablemeshError =>
      new TablemeshError(
        'INVALID_VALUE',
        `Cannot read ${describeRow(this.table, key)}: the table's upgrade ${what}. It must return the row, in the shape of any release.`,
        options,
      );
    let next: unknown;
    try {
      next = upgrade(this.#mutable(stored) as never);
    } catch (cause) {
      throw failure('threw', { cause });
    }
    if (next === undefined) throw failure('returned nothing');
    if (!types.isPromise(next)) return this.#encoder.encode(next, this.table, key) as Stored;
    next.catch(() => {});
    throw failure('returned a promise');
  }

  #mutable(packed: Packed): unknown {
    this.#decoder ??= new ValueDecoder();
    return this.#decoder.mutable(packed);
  }
}
