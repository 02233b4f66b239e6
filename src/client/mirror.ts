import { TablemeshError } from '../base/error.js';
import { checkArgument, checkOptions, FUNCTION } from '../base/options.js';
import { orElse } from '../base/process-identity.js';
import type { Cancel } from '../base/runtime.js';
import { type TableKey, tableKeyOf } from '../codec/array-key.js';
import type { Key, Packed } from '../codec/entry.js';
import { checkKey, heldKey } from '../codec/key.js';
import type { RowChange } from '../gateway/protocol.js';
import { dateOf } from '../tables/deadline.js';
import { compilePattern, type Pattern } from '../tables/pattern.js';
import type { Frozen } from '../tables/row-types.js';
import { selectorOf, unawaited } from '../tables/table/callbacks.js';
import { LIMIT, watchedKey } from '../tables/table/options.js';
import type { Shape } from '../tables/table/shape.js';
import type { Change } from '../tables/table/watchers.js';
import type { Connection } from './connection.js';
import { follow } from './streams.js';

interface Row {
  readonly packed: Packed;
  /** By the cluster's time. 0 is none. */
  readonly deadline: number;
  /** Once it has been read, if all of it can be frozen, and what it was read by. */
  value?: unknown;
  shape?: Shape | undefined;
}

interface Watcher {
  readonly key: Key | undefined;
  readonly listener: (change: never) => unknown;
  readonly release: Cancel;
}

type Feed = ['start' | 'whole'] | ['changes', RowChange[]];

/** The least time between two looks for rows that are due. A read never gives one. */
const SWEEP_MS = 250;

/** A client's copy of one table, which is read as a node's is, and keeps itself current. Write through `client.table`. */
export class Mirror<Value = unknown, RowKey extends TableKey = Key> {
  readonly name: string;
  readonly #connection: Connection;
  /** The table may be opened later than its mirror. */
  readonly #shapeOf: () => Shape | undefined;
  #shape: Shape | undefined;
  readonly #watchers = new Set<Watcher>();
  #rows = new Map<Key, Row>();
  /** What a member has sent so far. It takes the place of `#rows` once it is whole. */
  #loading: Map<Key, Row> | undefined;
  /** No row is due before this. */
  #firstDue = Infinity;
  #cancelSweep: Cancel | undefined;
  #stop: Cancel | undefined;
  #isClosed = false;

  /** @internal Of the table, or of its one row. `listener` hears of each change after the first copy. */
  static async open<Value, RowKey extends TableKey>(
    connection: Connection,
    name: string,
    shapeOf: () => Shape | undefined,
    key?: Key,
    listener?: (change: Change<Value, RowKey>) => unknown,
  ): Promise<Mirror<Value, RowKey>> {
    const mirror = new Mirror<Value, RowKey>(connection, name, shapeOf);
    const receive = (event: Feed, values: readonly Packed[]): void => {
      mirror.#receive(event, values);
      if (event[0] === 'whole' && listener && mirror.#watchers.size === 0) mirror.watch(listener);
    };
    mirror.#stop = await follow(connection, 'mirror', ['mirror', [name, key]], receive, 'whole');
    return mirror;
  }

  private constructor(connection: Connection, name: string, shapeOf: () => Shape | undefined) {
    this.#shapeOf = shapeOf;
    this.name = name;
    this.#connection = connection;
  }

  /** The number of rows. */
  get size(): number {
    this.#checkOpen();
    const now = this.#now();
    let size = this.#rows.size;
    if (this.#firstDue <= now)
      for (const { deadline } of this.#rows.values()) if (deadline !== 0 && deadline <= now) size--;
    return size;
  }

  /** The frozen value, or `undefined` if there is no row. */
  get(key: RowKey): Frozen<Value> | undefined {
    const held = heldKey(this.name, key);
    const row = this.#find(held);
    return row && this.#valueOf(held, row);
  }

  /** Whether there is a row that has not expired. */
  has(key: RowKey): boolean {
    return this.#find(heldKey(this.name, key)) !== undefined;
  }

  /** Epoch milliseconds, or `undefined` if the row has no deadline or is absent. */
  expiresAt(key: RowKey): number | undefined {
    return dateOf(this.#connection.clock.runtime, this.#find(heldKey(this.name, key))?.deadline ?? 0);
  }

  /** The keys, in the order of `entries`. */
  *keys(): IterableIterator<RowKey> {
    this.#checkOpen();
    for (const key of this.#rows.keys()) if (this.#find(key)) yield tableKeyOf(key) as RowKey;
  }

  /** The frozen rows, in the order of `entries`. */
  *values(): IterableIterator<Frozen<Value>> {
    for (const [, value] of this.entries()) yield value;
  }

  /** Each key with its frozen row, in no set order. */
  *entries(): IterableIterator<[RowKey, Frozen<Value>]> {
    this.#checkOpen();
    for (const key of this.#rows.keys()) {
      const row = this.#find(key);
      if (row) yield [tableKeyOf(key) as RowKey, this.#valueOf(key, row)];
    }
  }

  [Symbol.iterator](): IterableIterator<[RowKey, Frozen<Value>]> {
    return this.entries();
  }

  /** Calls `visit` with each row and its key, as a `Map` does. */
  forEach(visit: (value: Frozen<Value>, key: RowKey, mirror: this) => void, thisArg?: unknown): void {
    checkArgument('forEach', 'the first argument', visit, FUNCTION);
    for (const [key, value] of this)
      unawaited(this.#connection.setup.log, 'The function of forEach', visit.call(thisArg, value, key, this));
  }

  /** Every row, frozen, in the order of `entries`. */
  toArray(): Frozen<Value>[] {
    return [...this.values()];
  }

  /** It looks at every row. */
  match(pattern: Pattern<Value>): Frozen<Value>[] {
    return this.toArray().filter(compilePattern('match', pattern));
  }

  /** The rows that `predicate` accepts, up to `limit`. It scans the table, and must not be async. */
  select<Result>(
    predicate: (value: Frozen<Value>, key: RowKey) => Result extends PromiseLike<unknown> ? never : Result,
    options?: { limit?: number },
  ): Frozen<Value>[] {
    const passes = selectorOf(this.#connection.setup.log, predicate);
    const { limit = Infinity } = checkOptions('select', options, { limit: LIMIT });
    const found: Frozen<Value>[] = [];
    for (const [key, value] of this) if (found.length < limit && passes(value, key)) found.push(value);
    return found;
  }

  /** Of the rows that match, or with no pattern of all. */
  count(pattern?: Pattern<Value>): number {
    return pattern === undefined ? this.size : this.toArray().filter(compilePattern('count', pattern)).length;
  }

  /** Calls `listener` after each change, and after a gap for each row that differs. It holds the process open until the result is called. */
  watch(listener: (change: Change<Value, RowKey>) => unknown, options?: { key?: RowKey }): () => void {
    const key = watchedKey(listener, options);
    this.#checkOpen();
    const watcher = { key, listener, release: this.#connection.hold() };
    this.#watchers.add(watcher);
    return () => {
      this.#watchers.delete(watcher);
      watcher.release();
    };
  }

  /** Frees the rows, and stops the watchers. Closing the client does that too. */
  close(): void {
    this.#isClosed = true;
    this.#stop?.();
    this.#cancelSweep?.();
    for (const { release } of this.#watchers) release();
    this.#watchers.clear();
    this.#rows.clear();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #checkOpen(): void {
    this.#connection.checkOpen();
    if (this.#isClosed) throw new TablemeshError('CLOSED', `The mirror of ${this.name} is closed. Make a new one.`);
  }

  #now(): number {
    return this.#connection.clock.runtime.now();
  }

  #find(key: Key): Row | undefined {
    this.#checkOpen();
    const row = this.#rows.get(key);
    if (!row) checkKey(this.name, key);
    return row && (row.deadline === 0 || row.deadline > this.#now()) ? row : undefined;
  }

  #valueOf(key: Key, row: Row): Frozen<Value> {
    this.#shape ??= this.#shapeOf();
    const shape = this.#shape;
    if (row.value !== undefined && row.shape === shape) return row.value as Frozen<Value>;
    const { decoder } = this.#connection;
    const value = decoder.frozen(shape?.upgraded(key, row.packed) ?? row.packed);
    if (decoder.shareable) Object.assign(row, { value, shape });
    return value as Frozen<Value>;
  }

  #receive(event: Feed, values: readonly Packed[]): void {
    if (event[0] === 'start') this.#loading = new Map();
    if (event[0] === 'whole') this.#swap(this.#loading as Map<Key, Row>);
    if (event[0] !== 'changes') return;
    let at = 0;
    for (const change of event[1]) {
      if (change[0] === 'clear') {
        const kept = new Set(change[1]);
        for (const key of (this.#loading ?? this.#rows).keys()) if (!kept.has(key)) this.#put('delete', key, undefined);
      } else {
        const [cause, key, deadline] = change;
        this.#put(cause, key, cause === 'set' || cause === 'touch' ? { packed: values[at++], deadline } : undefined);
      }
    }
  }

  #put(cause: RowChange[0], key: Key, row: Row | undefined): void {
    const rows = this.#loading ?? this.#rows;
    const previous = rows.get(key);
    if (this.#isClosed) return;
    if (row) rows.set(key, row);
    else rows.delete(key);
    if (row?.deadline) this.#expect(row.deadline);
    if (rows === this.#rows && !(cause === 'touch' && previous)) this.#tell(key, previous, row, cause === 'expire');
  }

  #swap(rows: Map<Key, Row>): void {
    const before = this.#rows;
    const now = this.#now();
    this.#rows = rows;
    this.#loading = undefined;
    if (this.#watchers.size === 0) return;
    for (const [key, row] of before)
      if (!rows.has(key)) this.#tell(key, row, undefined, row.deadline !== 0 && row.deadline <= now);
    for (const [key, row] of rows)
      if (before.get(key)?.packed !== row.packed) this.#tell(key, before.get(key), row, false);
  }

  #tell(key: Key, previous: Row | undefined, next: Row | undefined, isDue: boolean): void {
    if (this.#watchers.size === 0 || !(previous || next)) return;
    const type = next ? 'set' : isDue ? 'expire' : 'delete';
    for (const watcher of [...this.#watchers]) {
      if ((watcher.key ?? key) !== key || !this.#watchers.has(watcher)) continue;
      const change = (): object => ({
        type,
        key: tableKeyOf(key),
        value: next && this.#valueOf(key, next),
        previous: previous && orElse(() => this.#valueOf(key, previous), undefined),
        local: false,
      });
      this.#connection.setup.log.guard('A watcher', () => watcher.listener(change() as never), { table: this.name });
    }
  }

  #expect(deadline: number): void {
    this.#firstDue = Math.min(this.#firstDue, deadline);
    this.#cancelSweep ??= this.#connection.clock.runtime.after(SWEEP_MS, () => this.#sweep());
  }

  /** A member tells of each row that expires. This is for a client that has none, or is loading anew. */
  #sweep(): void {
    const now = this.#now();
    const isCutOff = !this.#connection.isOpen || this.#loading !== undefined;
    this.#cancelSweep = undefined;
    if (this.#firstDue <= now) {
      this.#firstDue = this.#loading ? now : Infinity;
      for (const [key, row] of this.#rows) {
        if (row.deadline === 0) continue;
        if (row.deadline > now || !isCutOff) this.#firstDue = Math.min(this.#firstDue, row.deadline);
        else if (this.#rows.delete(key)) this.#tell(key, row, undefined, true);
      }
    }
    if (this.#firstDue < Infinity && !this.#isClosed) this.#expect(Infinity);
  }
}
