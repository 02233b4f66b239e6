import { pino } from 'pino';
import { type Health, healthOf } from '../admin/health.js';
import { handleRequests } from '../admin/request-handler.js';
import { type Stats, statsOf } from '../admin/stats.js';
import { Emitter } from '../base/emitter.js';
import type { Logger } from '../base/log.js';
import { Log } from '../base/log.js';
import { checkArgument, checkOptions, NAME } from '../base/options.js';
import { hasEnded, location, networkSpace, processName } from '../base/process-identity.js';
import { atExit, atTermination, realRuntime } from '../base/real-runtime.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions } from '../base/wait.js';
import { parseAddress } from '../cluster/address.js';
import type { Channels } from '../cluster/channels.js';
import type { Member } from '../cluster/roster.js';
import type { Endpoint } from '../cluster/transport.js';
import { WsEndpoint } from '../cluster/ws-endpoint.js';
import type { TableKey } from '../codec/array-key.js';
import type { Key, TableType } from '../codec/entry.js';
import { Searches } from '../discovery/searches.js';
import { Backups } from '../disk/backups.js';
import type { DumpResult } from '../disk/dump-file.js';
import { realFileSystem } from '../disk/file-system.js';
import { FolderClaim } from '../disk/folder-claim.js';
import { Gateway } from '../gateway/gateway.js';
import type { Cache } from '../tables/cache/cache.js';
import type { CacheOptions } from '../tables/cache/options.js';
import { SharedLoads } from '../tables/cache/shared-loads.js';
import { Catalog } from '../tables/catalog.js';
import type { Counters, CountersOptions } from '../tables/counters/counters.js';
import type { DumpOptions, NodeRestoreOptions, RestoreResult } from '../tables/host.js';
import { checkTableName } from '../tables/opening.js';
import { checkWritable, isOwnState } from '../tables/own-state.js';
import type { Field } from '../tables/row-types.js';
import type { Bag, BagOptions } from '../tables/table/bag.js';
import type { KeyIn, SchemaOptions, TableOptions } from '../tables/table/options.js';
import type { Table } from '../tables/table/table.js';
import { createHost } from './create-host.js';
import { Engine, type World } from './engine.js';
import { HOST, type NodeHost } from './host.js';
import { type FlushOptions, type NodeOptions, type NodeSetup, setUp } from './options.js';
import { Waits } from './waits.js';

export interface NodeEvents {
  nodeup: Member;
  nodedown: Member;
  /** The node has closed, on request or because it could not start. */
  close: undefined;
}

/** One member of a cluster, or with no `listen`, `peers`, `discovery` or `transport` a local store. */
export function createNode(options?: NodeOptions): TablemeshNode {
  return new TablemeshNode(setUp(options));
}

/** This process's member of a cluster, as `createNode` gives it. It holds every table. */
export class TablemeshNode extends Emitter<NodeEvents> {
  readonly name: string;
  readonly cluster: string;
  /** Names this run of the node. A restart has another, even under the same name. */
  readonly id: string;
  readonly expectedNodes: number | undefined;
  readonly channels: Channels;
  /** @internal */
  get [HOST](): NodeHost {
    return this.#host;
  }
  /** Private, so that printing a node shows no secret. */
  readonly #setup: NodeSetup;
  readonly #engine: Engine;
  readonly #waits: Waits;
  readonly #catalog: Catalog;
  readonly #backups: Backups;
  readonly #host: NodeHost;
  #searches: Searches | undefined;
  #closed: Promise<void> | undefined;

  /** @internal The simulator gives a `world`. */
  constructor(setup: NodeSetup, world?: Partial<World>) {
    const { name, cluster, secrets, settings, peers, ownPeers, advertise, dataDir } = setup;
    const log = new Log(setup.logger ?? defaultLogger(name), realRuntime);
    super(log, ['nodeup', 'nodedown', 'close']);
    const listenOn = parseAddress(setup.listen);
    const returns = Boolean(listenOn?.port);
    const access = { cluster, secrets, log };
    const endpoint: Endpoint | undefined =
      world?.endpoint ?? (listenOn ? new WsEndpoint(listenOn, access) : setup.transport?.open(access));
    const engine: Engine = new Engine(
      {
        name,
        cluster,
        peers,
        ownPeers,
        advertise,
        dataDir,
        searching: endpoint?.search !== undefined || setup.discovery.length > 0,
        returns,
        expectedNodes: setup.expectedNodes ?? 0,
        recoversAlone: setup.recover === 'auto',
      },
      {
        runtime: realRuntime,
        files: realFileSystem,
        claim: (folder) => new FolderClaim(folder, setup.shareDataDir),
        settings,
        log,
        endpoint,
        location,
        process: { name: processName, hasEnded, network: networkSpace, atExit, atTermination },
        ...world,
      },
      {
        member: (member) => {
          if (member.status === 'offline') loads.nodeDown(member.name);
          else for (const room of [loads, gateway]) room.nodeUp();
          this.emit(member.status === 'online' ? 'nodeup' : 'nodedown', member);
        },
        listening: () => this.#search(endpoint),
        // A transport's addresses name runs, and never pass to another node.
        isDiscovered: (address) => !listenOn || (this.#searches?.names(address) ?? false),
        searchFault: () => this.#searches?.fault,
        stopped: () => {
          this.#searches?.stop();
          loads.close();
          catalog.close();
          this.emit('close', undefined);
        },
      },
    );
    const waits = new Waits(engine, setup.expectedNodes, dataDir !== undefined);
    const loads = new SharedLoads(engine, waits);
    const catalog: Catalog = new Catalog(engine, loads, (store) => ({
      dump: (path, options) => backups.dump(store, path, options),
      restore: (path, options) => backups.restore(store, path, options),
    }));
    const backups = new Backups(engine, waits, catalog);
    this.name = name;
    this.cluster = cluster;
    this.id = engine.replica.origin.toString(36);
    this.expectedNodes = setup.expectedNodes;
    this.channels = engine.channels;
    this.#setup = setup;
    this.#engine = engine;
    this.#waits = waits;
    this.#catalog = catalog;
    this.#backups = backups;
    const services = createHost(engine, waits, catalog, this);
    const parts = { node: this, engine, waits, catalog, beforeClose: services.beforeClose };
    const answer = handleRequests({ ...parts, backups, backupReports: services.backupReports });
    this.#host = services;
    const gateway = new Gateway({ ...parts, loads, services, answer });
    if (engine.mesh) engine.mesh.clientEvents = gateway;
  }

  /** The bound `host:port`, once ready. Absent for a local store. */
  get address(): string | undefined {
    return this.#engine.address;
  }

  /** `dataDir` is loaded, the port is open, and this node has caught up with its cluster, after a stall too. */
  ready(options?: WaitOptions): Promise<void> {
    return this.#waits.ready(options);
  }

  /** Opens a table whose rows, and with `key` whose keys, have the type that its schema gives. */
  table<Value, KeyField extends Field<Value> = never, Stored = Value>(
    name: string,
    options: SchemaOptions<Value, KeyField, Stored>,
  ): Table<Value, KeyIn<Value, KeyField>>;
  /** Opens a table, or makes it. The same name gives the same table. Options that contradict the first call throw. */
  table<Value = unknown, RowKey extends TableKey = Key>(
    name: string,
    options?: NoInfer<TableOptions<Value>> & Pick<TableOptions<Value>, 'schema'>,
  ): Table<Value, RowKey>;
  table(name: string, options?: object): unknown {
    checkTableName('table', name);
    return this.#catalog.table(name, options);
  }

  /** Opens a table that holds a set of members under each key, as a bag of ETS or a set of Redis does. */
  bag<Member extends Key = Key, BagKey extends Key = Key>(name: string, options?: BagOptions): Bag<Member, BagKey> {
    checkTableName('bag', name);
    return this.#catalog.bag(name, options);
  }

  /** Opens a cache, or makes it: a table with a bound, TTLs, and loads that all nodes share. */
  cache<Value = unknown, RowKey extends Key = Key>(name: string, options?: CacheOptions): Cache<Value, RowKey> {
    checkTableName('cache', name);
    return this.#catalog.cache(name, options);
  }

  /** Opens a table of counters, or makes it. Adds that nodes make at the same time all count. */
  counters<CounterKey extends Key = Key>(name: string, options?: CountersOptions): Counters<CounterKey> {
    checkTableName('counters', name);
    return this.#catalog.counters(name, options);
  }

  /** Every table held here, opened by this process or not, but for the package's own state. */
  tables(): { name: string; type: TableType; size: number }[] {
    this.#engine.checkOpen();
    return this.stats()
      .tables.filter((table) => !isOwnState(table))
      .map(({ name, type, rows }) => ({ name, type, size: rows }));
  }

  /** Removes a table and its rows everywhere, and waits for the online peers. A later write creates it again. */
  async drop(name: string, options?: WaitOptions): Promise<void> {
    const engine = this.#engine;
    checkArgument('drop', 'the name', name, NAME);
    checkOptions('drop', options, WAIT_RULES);
    checkWritable(name, this.#catalog.named(name)[0]?.head.type);
    // A table that is not held yet has no type, so no floor can be set on it before the peers have been asked.
    if (this.#catalog.named(name).length === 0) await this.#waits.catchUp(options);
    engine.checkOpen();
    for (const store of this.#catalog.named(name)) engine.replica.clear(store, true);
    engine.notifier.drain();
    await this.#waits.flush(options);
  }

  /** This node first. An offline member is listed for ten minutes. */
  members(): Member[] {
    const { mesh, stopped } = this.#engine;
    const self: Member = {
      name: this.name,
      address: mesh?.address || undefined,
      status: stopped ? 'offline' : 'online',
    };
    return [self, ...(mesh?.roster.members() ?? []).filter(({ name }) => name !== this.name)];
  }

  /** @internal Whether the run of a node with that {@link id} is this one, or has a link to it. */
  isOnline(id: string): boolean {
    const { mesh, stopped } = this.#engine;
    if (id === this.id) return !stopped;
    const run = Number.parseInt(id, 36);
    return mesh !== undefined && (mesh.links.has(run) || [...mesh.links.values()].some((link) => link.run === run));
  }

  /** Waits until this node's earlier writes are applied on other nodes. A rejection does not undo them. */
  flush(options?: FlushOptions): Promise<{ copies: number }> {
    return this.#waits.flush(options);
  }

  /** Waits until this node holds all that its online peers held when it asked. */
  catchUp(options?: WaitOptions): Promise<void> {
    return this.#waits.catchUp(options);
  }

  /** Writes every table to one file, but for the rows that describe running nodes. */
  dump(path: string, options?: DumpOptions): Promise<DumpResult> {
    return this.#backups.dump(undefined, path, options);
  }

  /** Writes the rows of every table in a dump as new, replicated writes. A damaged file changes nothing. */
  restore(path: string, options?: NodeRestoreOptions): Promise<RestoreResult> {
    return this.#backups.restore(undefined, path, options);
  }

  /**
   * Goes on without the voters that are missing, and gives their names. Call it only if they are gone for good: answers
   * that only they hold are lost, and if they still run, both sides answer. With a leader, it does nothing.
   */
  recover(options?: WaitOptions): Promise<{ missing: string[] }> {
    return this.#waits.recover(options);
  }

  /** Whether this node is `ok`, `degraded` or `down`, and each problem. It asks no other node. */
  health(): Health {
    return healthOf(
      this.#engine,
      this.expectedNodes,
      [...this.#host.problems].flatMap((list) => list()),
    );
  }

  /** This node's figures: its tables, peers and traffic. */
  stats(): Stats {
    return statsOf(this.#engine);
  }

  /** Hands the last writes to peers and disk, says goodbye and frees everything. It rejects, closed, if it could not. */
  async close(options?: WaitOptions): Promise<void> {
    const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('close', options, WAIT_RULES);
    if (this.#closed) return this.#closed.catch(() => {});
    this.#closed = this.#close({ timeoutMs, signal });
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #search(endpoint: Endpoint | undefined): void {
    const engine = this.#engine;
    const setup = this.#setup;
    const found = engine.found.bind(engine);
    endpoint?.search?.(found);
    const { mesh } = engine;
    if (!mesh || setup.discovery.length === 0) return;
    const { name, cluster, id } = this;
    const listen = engine.address as string;
    const address = setup.advertise ?? listen;
    const node = { name, cluster, id, listen, address, log: engine.log, secrets: () => setup.secrets };
    const searches = new Searches(setup.discovery, node, engine.runtime, found);
    this.#host.problems.add(() => [...searches.problems(mesh)]);
    this.#searches = searches;
  }

  async #close(options: WaitOptions): Promise<void> {
    const engine = this.#engine;
    const waits = this.#waits;
    const { beforeClose } = this.#host;
    // A node that is still joining needs discovery, to find someone to hand its writes to.
    if (engine.ready) this.#searches?.stop();
    let handedOver = beforeClose.size === 0 ? engine.handOver() : undefined;
    if (!handedOver) {
      Promise.allSettled(Array.from(beforeClose, async (finish) => finish())).then(() => {
        if (engine.stopped) return;
        handedOver = engine.handOver();
        engine.conditions.check();
      });
    }
    try {
      const advice = (): string => {
        const joining = engine.replicator.unserved().map(({ origin }) => engine.mesh?.links.get(origin)?.name);
        const loss =
          joining.length > 0
            ? `${joining.join(', ')} had not finished copying its rows`
            : 'its last writes may not have reached every peer';
        return `The node is closed, but ${loss}.`;
      };
      await waits.until('close', options, () => (engine.stopped ? true : handedOver?.()), advice);
    } finally {
      await waits.until('close', {}, engine.stop()).finally(() => this.#searches?.stop());
    }
  }
}

/** Warnings and worse, to stderr. */
function defaultLogger(node: string): Logger {
  return pino({ name: 'tablemesh', level: 'warn' }, pino.destination({ dest: 2, sync: true })).child({ node });
}
