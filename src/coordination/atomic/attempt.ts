import { TablemeshError } from '../../base/error.js';
import { MIB } from '../../base/limits.js';
import { isPromise } from '../../base/soon.js';
import type { Key, Packed } from '../../codec/entry.js';
import {
  type Change,
  checkSize,
  MAX_TRANSACTION_BYTES,
  MAX_TRANSACTION_ROWS,
  type Read,
  type Reading,
  rowId,
} from '../../consensus/machine/calls.js';

/** Gives a row as it is thought to be. The leader checks that. */
export type Peek = (table: string, key: Key, id: string) => Reading | Promise<Reading>;

/** What one run of a transaction's function has read, and would write. Both are by the id of the row. */
export class Attempt {
  readonly reads = new Map<string, Read>();
  readonly changes = new Map<string, Change>();
  /** What it rejects with. A write that was refused counts even if the function caught that. */
  failure: { readonly error: unknown } | undefined;
  isTooLarge = false;
  isOver = false;
  readonly #peek: Peek;
  readonly #values = new Map<string, Packed | undefined | Promise<Packed | undefined>>();
  readonly #found = new Map<string, Packed | undefined>();
  #rows = 0;
  #bytes = 0;

  constructor(peek: Peek) {
    this.#peek = peek;
  }

  /** A row reads the same each time, until this attempt writes it. */
  read(table: string, key: Key): Packed | undefined | Promise<Packed | undefined> {
    const id = rowId(table, key);
    this.#checkOpen();
    if (this.#values.has(id)) return this.#values.get(id);
    this.#count(1, Buffer.byteLength(id));
    const note = ([value, version]: Reading): Packed | undefined => {
      // One that the function did not wait for cannot have changed its result.
      if (!this.isOver) this.reads.set(id, [table, key, version]);
      this.#found.set(id, value);
      return checkSize(table, key, value);
    };
    const reading = this.#peek(table, key, id);
    const value = isPromise(reading) ? reading.then(note) : note(reading);
    this.#values.set(id, value);
    return value;
  }

  /** The row as this attempt has read it, if it has. */
  found(table: string, key: Key): Packed | undefined {
    return this.#found.get(rowId(table, key));
  }

  change(make: () => Change): void {
    this.#checkOpen();
    try {
      const change = make();
      const [table, key, value] = change;
      const id = rowId(table, key);
      const isNew = !this.#values.has(id);
      const grown = (value?.length ?? 0) - (this.changes.get(id)?.[2]?.length ?? 0);
      this.#count(Number(isNew), grown + (isNew ? Buffer.byteLength(id) : 0));
      this.changes.set(id, change);
      this.#values.set(id, value);
    } catch (error) {
      this.failure ??= { error };
      throw error;
    }
  }

  #checkOpen(): void {
    if (this.isOver)
      throw new TablemeshError(
        'CLOSED',
        'This run of the transaction has ended. Use tx only inside its function, and await each get.',
      );
  }

  #count(rows: number, bytes: number): void {
    this.#rows += rows;
    this.#bytes += bytes;
    if (this.#rows <= MAX_TRANSACTION_ROWS && this.#bytes <= MAX_TRANSACTION_BYTES) return;
    const most = `${MAX_TRANSACTION_ROWS} rows, and ${MAX_TRANSACTION_BYTES / MIB} MiB of their keys and new values`;
    const error = new TablemeshError(
      'LIMIT_EXCEEDED',
      `A transaction takes at most ${most}. Nothing was changed. Make several.`,
    );
    this.isTooLarge = true;
    this.failure = { error };
    throw error;
  }
}
