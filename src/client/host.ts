import type { Log } from '../base/log.js';
import { checkArgument, checkOptions, NAME, TTL } from '../base/options.js';
import type { Runtime } from '../base/runtime.js';
import type { TableKey } from '../codec/array-key.js';
import type { Key } from '../codec/entry.js';
import { CACHE_RULES, type CacheOptions } from '../tables/cache/options.js';
import type { CountersOptions } from '../tables/counters/counters.js';
import type { Counting } from '../tables/counters/limits/counting.js';
import type { Operation, OperationResult } from '../tables/counters/limits/operation.js';
import { contradiction, type Options, openedOtherwise } from '../tables/opening.js';
import type { SessionCalls, SessionTerms } from '../tables/sessions/calls.js';
import type { BagOptions } from '../tables/table/bag.js';
import { type TableOptions, tableOptionsOf } from '../tables/table/options.js';
import type { Shape } from '../tables/table/shape.js';
import { ClientBag } from './bag.js';
import { ClientCache } from './cache.js';
import { ClientChannels } from './channels.js';
import type { Connection } from './connection.js';
import { ClientCounters } from './counters.js';
import { isLost } from './pending.js';
import { ClientSessions } from './sessions.js';
import { ClientTable } from './table.js';

/** The tables that a client has opened. A name gives the same object. */
class Handles {
  readonly #connection: Connection;
  readonly #opened = new Map<string, { readonly options: Options; readonly handle: unknown }>();

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  table<Value, RowKey extends TableKey = Key>(name: string, given?: TableOptions<Value>): ClientTable<Value, RowKey> {
    return this.#open('table', name, tableOptionsOf(given as TableOptions), ClientTable<Value, RowKey>);
  }

  bag<Member extends Key, BagKey extends Key>(name: string, given?: BagOptions): ClientBag<Member, BagKey> {
    const table = this.table<true, readonly [BagKey, Member]>(name, checkOptions('bag', given, { ttlMs: TTL }));
    if (!this.opened('bag', name)) this.#opened.set(`bag ${name}`, { options: {}, handle: new ClientBag(table) });
    return this.opened('bag', name) as ClientBag<Member, BagKey>;
  }

  cache<Value, RowKey extends Key = Key>(name: string, given?: CacheOptions): ClientCache<Value, RowKey> {
    return this.#open('cache', name, checkOptions('cache', given, CACHE_RULES), ClientCache<Value, RowKey>);
  }

  counters<RowKey extends Key = Key>(name: string, given?: CountersOptions): ClientCounters<RowKey> {
    return this.#open('counters', name, checkOptions('counters', given, { ttlMs: TTL }), ClientCounters<RowKey>);
  }

  opened(call: string, name: string): unknown {
    return this.#opened.get(`${call} ${name}`)?.handle;
  }

  #open<Given extends object, Made>(
    call: string,
    name: string,
    options: Given,
    Handle: new (connection: Connection, name: string, options: Given) => Made,
  ): Made {
    this.#connection.checkOpen();
    checkArgument(call, 'the name', name, NAME);
    const earlier = this.#opened.get(`${call} ${name}`);
    const changed = earlier && contradiction(options as Options, earlier.options);
    if (changed) throw openedOtherwise(call, name, changed);
    if (earlier) return earlier.handle as Made;
    const stated = Object.entries(options).filter(([, value]) => value !== undefined);
    const kept = Object.fromEntries(stated);
    const handle = new Handle(this.#connection, name, kept as Given);
    this.#opened.set(`${call} ${name}`, { options: kept, handle });
    return handle;
  }
}

/** All that stores and services may use of a client beyond its public calls. Never test what it gives with `instanceof`. */
export class ClientHost {
  readonly connection: Connection;
  readonly runtime: Runtime;
  readonly log: Log;
  readonly tables: Handles;
  readonly channels: ClientChannels;
  readonly life = { closing: false, checkOpen: (): void => this.connection.checkOpen() };
  /** A call waits for a current member by itself, and a write for its copies. */
  readonly waits = {
    current: (): undefined => undefined,
    spread: (): Promise<void> => Promise.resolve(),
    catchUpBriefly: (patienceMs: number, roundTrips = 0): Promise<void> =>
      this.connection.result('catchUp', [patienceMs, roundTrips]),
  };
  /** `close()` awaits these while the client still takes calls. */
  readonly beforeClose = new Set<() => unknown>();
  readonly #states = new Map<string, unknown>();

  constructor(connection: Connection) {
    this.connection = connection;
    this.runtime = connection.clock.runtime;
    this.log = connection.setup.log;
    this.tables = new Handles(connection);
    this.channels = new ClientChannels(connection);
  }

  /** `undefined` unless it is a table of this client. */
  shapeOf(table: unknown): Shape | undefined {
    return table instanceof ClientTable ? table.shapeOn(this.connection) : undefined;
  }

  sessions(terms: SessionTerms): SessionCalls {
    return new ClientSessions(this.connection, terms);
  }

  counting(exact: boolean): Counting {
    const send = (limiter: string, operation: Operation): Promise<OperationResult> =>
      this.connection.result('limit', [limiter, operation, exact]);
    return {
      // One that was lost with its member fails no request, and is made again only if that cannot count twice.
      perform: (limiter, operation) =>
        send(limiter, operation).catch(async (error) => {
          if (!isLost(error)) throw error;
          const found = await send(limiter, { type: 'get', key: operation.key });
          return found.count && operation.type !== 'reset' ? found : send(limiter, operation);
        }),
      resetAll: (limiter) => this.connection.result('resetLimits', [limiter]),
    };
  }

  /** Makes `make`'s result once for each key, so that all objects of one service share their state. */
  shared<State>(key: string, make: () => State): State {
    if (!this.#states.has(key)) this.#states.set(key, make());
    return this.#states.get(key) as State;
  }
}
