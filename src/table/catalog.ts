import { TablemeshError } from '../base/error.js';
import { RESERVED } from '../base/limits.js';
import { checkArgument, checkOptions, invalidOption, NAME, TTL } from '../base/options.js';
import type { Entry, Key, TableHead, TableType } from '../codec/entry.js';
import type { CacheStore } from '../replica/cache-store.js';
import type { LastWriteStore } from '../replica/last-write-store.js';
import type { MergingStore } from '../replica/merging-store.js';
import type { Store } from '../replica/store.js';
import { CACHE_RULES, Cache, type CacheOptions } from './cache/cache.js';
import type { SharedLoads } from './cache/shared-loads.js';
import { Counters, type CountersOptions } from './counters.js';
import { MergingRows } from './merging-rows.js';
import { fieldOf } from './pattern.js';
import { Table, type TableFiles } from './table.js';
import type { TableHost } from './table-host.js';
import { TABLE_RULES, type TableOptions } from './table-options.js';

/** For names that come from users. */
export function checkTableName(call: string, name: string): void {
  checkArgument(call, 'the name', name, NAME);
  if (name.startsWith(RESERVED))
    throw invalidOption(`${call}: names that begin with '${RESERVED}' are reserved. Choose another.`);
}

/** What an option comes to, for comparing two calls. `false`, `Infinity` and no indexes are the same as leaving it out. */
function meaning(value: unknown): string {
  if (Array.isArray(value)) return JSON.stringify(value.toSorted());
  return value === undefined || value === false || value === Infinity ? '[]' : JSON.stringify(value);
}

export interface CatalogHost extends TableHost {
  /** Throws `CLOSED`, but not yet for a node that could not load its folder. */
  checkNotClosing(): void;
}

/** The tables that this process has opened. A name gives the same object each time. */
export class Catalog {
  readonly #host: CatalogHost;
  readonly #filesOf: (store: Store) => TableFiles;
  readonly #loads: SharedLoads;
  readonly #opened = new Map<Store, { handle: unknown; options: Record<string, unknown> }>();

  constructor(host: CatalogHost, loads: SharedLoads, filesOf: (store: Store) => TableFiles) {
    this.#host = host;
    this.#loads = loads;
    this.#filesOf = filesOf;
  }

  table<Value, RowKey extends Key = Key>(name: string, given?: TableOptions<Value>): Table<Value, RowKey> {
    const options = checkOptions('table', given as TableOptions | undefined, TABLE_RULES);
    const { indexes } = options;
    return this.#open(
      'table',
      name,
      { ...options, indexes: indexes && [...new Set(indexes)] },
      (store: LastWriteStore, kept) => new Table(store, this.#host, this.#filesOf(store), kept),
    );
  }

  cache<Value, RowKey extends Key = Key>(name: string, given?: CacheOptions): Cache<Value, RowKey> {
    return this.#open(
      'cache',
      name,
      { ...checkOptions('cache', given, CACHE_RULES) },
      (store: CacheStore, options) =>
        new Cache(store, this.#host, this.#loads.for(name, options.staleMs ?? 0), options),
    );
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
    return this.#opened.get(store)?.options ?? {};
  }

  /** The stores of a name: more than one only if two types have met. */
  named(name: string): Store[] {
    return [...this.#host.replica.stores()].filter((store) => store.exists && store.head.name === name);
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
    const field = this.optionsOf(store).key;
    if (field === undefined || value === undefined) return;
    if (fieldOf((store as LastWriteStore).decoder.mutable(value), field) === key) return;
    throw new TablemeshError(
      'INVALID_KEY',
      `A row of the file does not hold its key in ${JSON.stringify(field)}, the key field of ${store.head.name}. Nothing was changed. Check the file and the key option.`,
    );
  }

  close(): void {
    for (const { handle } of this.#opened.values()) if (handle instanceof Cache) handle.abortLoads();
    this.#opened.clear();
  }

  #open<Kind, Options extends object, Handle>(
    type: TableType,
    name: string,
    options: Options,
    make: (store: Kind, options: Options) => Handle,
  ): Handle {
    this.#host.checkNotClosing();
    checkArgument(type, 'the name', name, NAME);
    this.checkType({ name, type });
    const store = this.#host.replica.store({ name, type, max: 0, maxBytes: 0 });
    const opened = this.#opened.get(store) ?? {
      handle: make(store as Kind, options),
      options: options as Record<string, unknown>,
    };
    for (const [option, value] of Object.entries(options)) {
      if (value === undefined || meaning(value) === meaning(opened.options[option])) continue;
      throw invalidOption(
        `${type}: ${JSON.stringify(name)} was opened with another ${option}. Give the same options each time, or none after the first.`,
      );
    }
    this.#opened.set(store, opened);
    store.exists = true;
    return opened.handle as Handle;
  }
}
