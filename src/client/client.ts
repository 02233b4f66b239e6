import { Emitter } from '../base/emitter.js';
import { checkOptions } from '../base/options.js';
import type { Member } from '../cluster/roster.js';
import type { TableKey } from '../codec/array-key.js';
import type { Key } from '../codec/entry.js';
import { CLIENT_HOST } from '../node/host.js';
import { FLUSH_RULES, type FlushOptions } from '../node/options.js';
import type { CacheOptions } from '../tables/cache/options.js';
import type { CountersOptions } from '../tables/counters/counters.js';
import { checkTableName } from '../tables/opening.js';
import type { Field } from '../tables/row-types.js';
import type { BagOptions } from '../tables/table/bag.js';
import type { KeyIn, SchemaOptions, TableOptions } from '../tables/table/options.js';
import type { ClientBag } from './bag.js';
import type { ClientCache } from './cache.js';
import type { ClientChannels } from './channels.js';
import { Connection } from './connection.js';
import type { ClientCounters } from './counters.js';
import { ClientHost } from './host.js';
import { Mirror } from './mirror.js';
import type { ClientSetup } from './options.js';
import { callWithin } from './streams.js';
import type { ClientTable } from './table.js';

/** Resolves once a member serves. */
export async function startClient(setup: ClientSetup, signal: AbortSignal | undefined): Promise<Client> {
  const connection = new Connection(setup);
  await connection.start(signal);
  return new Client(connection);
}

/** Uses a cluster without being a member: it holds no rows, has no vote, and nobody waits for it. */
export class Client extends Emitter<{ close: undefined }> {
  readonly cluster: string;
  readonly channels: ClientChannels;
  /** @internal */
  get [CLIENT_HOST](): ClientHost {
    return this.#host;
  }
  /** Private, so that printing a client shows no secret. */
  readonly #host: ClientHost;
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(connection: Connection) {
    super(connection.setup.log, ['close']);
    this.#host = new ClientHost(connection);
    this.cluster = connection.setup.cluster;
    this.channels = this.#host.channels;
  }

  /** The name of the member that serves this client, or that last did. */
  get member(): string {
    return this.#host.connection.member.name;
  }

  /** Opens a table whose rows, and with `key` whose keys, have the type that its schema gives. */
  table<Value, KeyField extends Field<Value> = never, Stored = Value>(
    name: string,
    options: SchemaOptions<Value, KeyField, Stored>,
  ): ClientTable<Value, KeyIn<Value, KeyField>>;
  /** Opens a table, or makes it. The same name gives the same table. Options that contradict the first call throw. */
  table<Value = unknown, RowKey extends TableKey = Key>(
    name: string,
    options?: NoInfer<TableOptions<Value>> & Pick<TableOptions<Value>, 'schema'>,
  ): ClientTable<Value, RowKey>;
  table(name: string, options?: object): unknown {
    checkTableName('table', name);
    return this.#host.tables.table(name, options);
  }

  /** Opens a table that holds a set of members under each key, as a bag of ETS or a set of Redis does. */
  bag<Member extends Key = Key, BagKey extends Key = Key>(
    name: string,
    options?: BagOptions,
  ): ClientBag<Member, BagKey> {
    checkTableName('bag', name);
    return this.#host.tables.bag(name, options);
  }

  /** Its bounds hold on the members that have not opened the cache with their own. */
  cache<Value = unknown, RowKey extends Key = Key>(name: string, options?: CacheOptions): ClientCache<Value, RowKey> {
    checkTableName('cache', name);
    return this.#host.tables.cache(name, options);
  }

  /** Opens a table of counters, or makes it. Adds from all clients and members count. */
  counters<CounterKey extends Key = Key>(name: string, options?: CountersOptions): ClientCounters<CounterKey> {
    checkTableName('counters', name);
    return this.#host.tables.counters(name, options);
  }

  /** Copies one table, and resolves once it is whole. Each call makes a copy of its own, which reads as `table(name)` does. */
  async mirror<Value = unknown, RowKey extends TableKey = Key>(name: string): Promise<Mirror<Value, RowKey>> {
    checkTableName('mirror', name);
    const host = this.#host;
    return Mirror.open(host.connection, name, () => host.shapeOf(host.tables.opened('table', name)));
  }

  /** As its member lists them, which comes first. */
  members(): Promise<Member[]> {
    return this.#host.connection.result('members', []);
  }

  /** Has the member wait as a node's `flush` does: for every member, for a number of them, or for its disk. */
  async flush(options?: FlushOptions): Promise<{ copies: number }> {
    const { connection } = this.#host;
    const { signal, timeoutMs = connection.setup.timeoutMs, ...wanted } = checkOptions('flush', options, FLUSH_RULES);
    return (
      await callWithin<{ copies: number }>(connection, 'flush', { timeoutMs, signal }, 'flush', [
        { ...wanted, timeoutMs },
      ])
    ).result;
  }

  /** Waits for the answers to the calls that were made, gives its locks back, and frees everything. A script need not call it. */
  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const { beforeClose, connection, life } = this.#host;
    if (beforeClose.size > 0) await Promise.allSettled(Array.from(beforeClose, async (finish) => finish()));
    await connection.settle();
    life.closing = true;
    await connection.close();
    this.emit('close', undefined);
  }
}
