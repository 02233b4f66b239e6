import { TablemeshError } from '../base/error.js';
import { checkArgument, checkOptions, NAME, TTL } from '../base/options.js';
import type { TableKey } from '../codec/array-key.js';
import {
  type Entry,
  headOf,
  type Key,
  type Packed,
  TABLE_TYPES,
  type TableHead,
  type TableType,
} from '../codec/entry.js';
import { ByTable } from '../replica/by-table.js';
import { DroppedTable } from '../replica/dropped-table.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { MergingStore } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { boundsOf } from './cache/bounds.js';
import { Cache } from './cache/cache.js';
import { CACHE_RULES, type CacheOptions } from './cache/options.js';
import type { SharedLoads } from './cache/shared-loads.js';
import type { CacheStore } from './cache/store.js';
import { Counters, type CountersOptions } from './counters/counters.js';
import type { TableHost } from './host.js';
import { MergingRows } from './merging-rows.js';
import { contradiction, type Options, openedOtherwise } from './opening.js';
import { Bag, type BagOptions } from './table/bag.js';
import { holdsKey, type TableOptions, tableOptionsOf } from './table/options.js';
import { Shape } from './table/shape.js';
import { Table, type TableFiles } from './table/table.js';

const NO_OPTIONS: Options = Object.freeze({});

export interface CatalogHost extends TableHost {
  /** Throws `CLOSED`, but not yet for a node that could not load its folder. */
  checkNotClosing(): void;
  /** The table is opened with that `key` option. */
  keyed?(table: string, field: string | number | undefined): void;
}

/** The tables that this process has opened. A name gives the same object, until a drop lets its options change. */
export class Catalog {
  /** The code that opens tables may be loaded anew. Its `schema` and `upgrade` then take the place of the earlier. */
  reloads = false;
  readonly #host: CatalogHost;
  readonly #filesOf: (store: Store) => TableFiles;
  readonly #loads: SharedLoads;
  /** Weak, so that the handles of a dropped table go with its store. The latest is last. */
  #handles = new WeakMap<Store, unknown[]>();
  readonly #bags = new WeakMap<object, unknown>();
  /** They outlast a drop, since a later call may give none. They bind until the drop after `dropped`. */
  readonly #terms = new ByTable<{ readonly options: Options; dropped: number }>();

  constructor(host: CatalogHost, loads: SharedLoads, filesOf: (store: Store) => TableFiles) {
    this.#host = host;
    this.#loads = loads;
    this.#filesOf = filesOf;
  }

  table<Value, RowKey extends TableKey = Key>(name: string, given?: TableOptions<Value>): Table<Value, RowKey> {
    const options = tableOptionsOf(given as TableOptions | undefined);
    const earlier = this.reloads ? this.#terms.get(headOf(name))?.options : undefined;
    const kept = { schema: options.schema && earlier?.schema, upgrade: options.upgrade && earlier?.upgrade };
    const terms = Object.assign(
      { ...options },
      ...Object.entries(kept).map(([option, code]) => code && { [option]: code }),
    );
    const table = this.#open('table', name, terms, (store: LastWriteStore, own) =>
      this.#table<Value, RowKey>(store, own),
    );
    if (kept.schema || kept.upgrade) table.reshape(options);
    return table;
  }

  bag<Member extends Key, BagKey extends Key>(name: string, given?: BagOptions): Bag<Member, BagKey> {
    const table = this.table<true, readonly [BagKey, Member]>(name, checkOptions('bag', given, { ttlMs: TTL }));
    if (!this.#bags.has(table)) this.#bags.set(table, new Bag(table, this.#host));
    return this.#bags.get(table) as Bag<Member, BagKey>;
  }

  cache<Value, RowKey extends Key = Key>(name: string, given?: CacheOptions): Cache<Value, RowKey> {
    return this.#open('cache', name, { ...checkOptions('cache', given, CACHE_RULES) }, (store: CacheStore, options) => {
      store.open(boundsOf(options));
      return new Cache(store, this.#host, this.#loads, options);
    });
  }

  counters<RowKey extends Key = Key>(name: string, given?: CountersOptions): Counters<RowKey> {
    return this.#open(
      'counters',
      name,
      { ...checkOptions('counters', given, { ttlMs: TTL }) },
      (store: MergingStore, options) => new Counters(new MergingRows(store, this.#host), options),
    );
  }

  merging(type: 'sessions' | 'documents', name: string): MergingRows {
    return this.#open(type, name, {}, (store: MergingStore) => new MergingRows(store, this.#host));
  }

  /** What this process opened the table with. Empty if it has not. */
  optionsOf(store: Store): { key?: string | number; ttlMs?: number; staleMs?: number } {
    return this.#terms.get(store.head)?.options ?? {};
  }

  /** The stores of a name: more than one only if two types have met. */
  named(name: string): Store[] {
    return TABLE_TYPES.flatMap((type) => this.#host.replica.find(type, name) ?? []).filter(({ exists }) => exists);
  }

  checkType({ name, type }: Pick<TableHead, 'name' | 'type'>): void {
    if (this.#host.replica.find(type, name)?.exists) return;
    const [other] = this.named(name);
    if (!other) return;
    throw new TablemeshError(
      'TYPE_MISMATCH',
      `${JSON.stringify(name)} is of type ${other.head.type}, not ${type}. Use another name, or drop it first.`,
    );
  }

  checkRow(store: Store, [{ key, value }]: readonly Entry[]): void {
    const options = this.optionsOf(store);
    const field = options.key;
    if (field === undefined || value === undefined) return;
    const holds = (row: Packed): boolean => holdsKey((store as LastWriteStore).decoder.mutable(row), field, key);
    if (holds(value) || holds(new Shape(store.head.name, options, this.#host.encoder).upgraded(key, value))) return;
    throw new TablemeshError(
      'INVALID_KEY',
      `A row of the file does not hold its key in ${JSON.stringify(field)}, the key field of ${store.head.name}. Nothing was changed. Check the file and the key option.`,
    );
  }

  close(): void {
    for (const table of this.#host.replica.tables()) {
      const store = table instanceof DroppedTable ? table.store : table;
      if (store) this.#loads.flights.get(store)?.close();
    }
    this.#handles = new WeakMap();
    this.#terms.clear();
  }

  #table<Value, RowKey extends TableKey>(store: LastWriteStore, options: TableOptions): Table<Value, RowKey> {
    const { listening } = this.#host.replica;
    const earlier = store.onConflict;
    this.#host.keyed?.(store.head.name, options.key);
    const table = new Table<Value, RowKey>(store, this.#host, this.#filesOf(store), options);
    const own = store.onConflict;
    if (earlier) {
      store.onConflict = (...conflict) => {
        earlier(...conflict);
        own?.(...conflict);
      };
    }
    return table.heldIn(listening);
  }

  #open<Kind, Given extends object, Made>(
    type: TableType,
    name: string,
    options: Given,
    make: (store: Kind, options: Given) => Made,
  ): Made {
    this.#host.checkNotClosing();
    checkArgument(type, 'the name', name, NAME);
    this.checkType({ name, type });
    const store = this.#host.replica.store(headOf(name, type));
    const { dropped } = store.marks;
    const earlier = this.#terms.get(store.head);
    const changed = earlier && contradiction(options as Options, earlier.options);
    if (changed && earlier.dropped === dropped) throw openedOtherwise(type, name, changed);
    const hasOptions = Object.values(options).some((value) => value !== undefined);
    const terms = earlier && !changed ? earlier : { options: hasOptions ? (options as Options) : NO_OPTIONS, dropped };
    if (hasOptions) terms.dropped = dropped;
    const handles = this.#handles.get(store) ?? [];
    if (changed || handles.length === 0) handles.push(make(store as Kind, terms.options as Given));
    this.#handles.set(store, handles);
    this.#terms.set(store.head, terms);
    store.exists = true;
    return handles.at(-1) as Made;
  }
}
