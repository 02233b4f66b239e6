import { TablemeshError } from '../../base/error.js';
import { guardedController, onAbort } from '../../base/signals.js';
import { type WaitOptions, wait } from '../../base/wait.js';
import { type Entry, type Key, type Packed, plainEntry } from '../../codec/entry.js';
import type { Replica } from '../../replica/replica.js';
import type { TableHost } from '../host.js';
import type { CacheStore } from './store.js';

export interface Load {
  /** The numbers of the row's tags. */
  readonly tags: readonly number[];
  /** For this long later fetches wait for it, on any node. After that it may hang, and they load anew. */
  readonly lifeMs: number;
  readonly staleMs: number;
  /** Left out, it waits for as long as the other node's load goes on. */
  readonly peerWaitMs: number | undefined;
  /** The client in which the loader runs, if not here. */
  readonly owner: object | undefined;
  /** Runs a user's loader, and encodes what it gives. */
  run(signal: AbortSignal): Promise<{ value: Packed; deadline: number } | undefined>;
}

/** What a load gave: no entry if the loader found nothing. */
export interface Loaded {
  readonly entry: Entry | undefined;
  /** The entry was written to the cache. If not, it only answers those who waited. */
  readonly cached: boolean;
}

export interface ShareOptions extends Pick<Load, 'tags' | 'lifeMs' | 'staleMs' | 'peerWaitMs'> {
  readonly signal: AbortSignal;
}

/** What a `fetch` needs of the cluster. */
export interface Loads {
  /** By the cache's store, so that all of its handles share them. */
  readonly flights: WeakMap<object, Flights>;
  readonly waits: {
    /** Nothing if this node's copy is current. */
    current(options?: WaitOptions): Promise<void> | undefined;
    /** Waits, briefly, until the peers have this node's writes. */
    spread(): Promise<void>;
  };
  /** Runs `load` here, unless another node holds that key or is loading it: then it gives that node's result. */
  share(cache: string, key: Key, load: () => Promise<Loaded>, options: ShareOptions): Promise<Loaded>;
}

/** A write of this node that ranks as of `rank`, when the making of its value began. */
export function loadedEntry(
  replica: Replica,
  key: Key,
  value: Packed,
  deadline: number,
  tags: readonly number[],
  rank: number,
): Entry {
  return {
    ...plainEntry(key, value, deadline, replica.clock.next(), replica.origin, 0, rank),
    tags: tags.length > 0 ? tags : undefined,
  };
}

/** The flights of one key. It has several when it was written during a load. */
interface Route {
  readonly flights: Set<Flight>;
  newest: Flight | undefined;
}

/** One attempt to get a key, and the fetches of this node that wait for it. */
class Flight {
  readonly route: Route;
  readonly load: Load;
  readonly controller: AbortController;
  readonly result: Promise<Packed | undefined>;
  /** The last clear or delete of a tag when the key was last known to be unwritten, and whether it was written since. */
  floor = 0;
  isWritten = false;
  waiters = 0;
  /** By the monotonic clock, from when no further fetch joins it. */
  endsAt = Infinity;
  /** Its own loader has begun. */
  isLoading = false;
  /** A row that came another way has answered its fetches. */
  isPreempted = false;
  #resolve!: (value: Packed | undefined) => void;

  constructor(
    route: Route,
    load: Load,
    controller: AbortController,
    run: (flight: Flight) => Promise<Packed | undefined>,
  ) {
    this.route = route;
    this.load = load;
    this.controller = controller;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      // After the caller has recorded the flight, since a loader may itself use the cache.
      Promise.resolve(this).then(run).then(resolve, reject);
    });
  }

  preempt(value: Packed | undefined): void {
    this.isPreempted = true;
    this.#resolve(value);
  }
}

/** The loads of one cache that this node waits for. */
export class Flights {
  readonly #store: CacheStore;
  readonly #host: TableHost;
  readonly #loads: Loads;
  readonly #routes = new Map<Key, Route>();

  constructor(store: CacheStore, host: TableHost, loads: Loads) {
    this.#store = store;
    this.#host = host;
    this.#loads = loads;
    store.onEntry = (entry, isRow, local) => {
      const route = this.#routes.size > 0 && this.#routes.get(entry.key);
      if (route) for (const flight of route.flights) this.#written(flight, entry, isRow, local);
    };
  }

  has(key: Key, load: Load): boolean {
    return this.#joinable(key, load) !== undefined;
  }

  /** Waits for the load of `key` that is under way, or else for a new one. The last waiter to leave aborts it. */
  join(key: Key, load: Load, options: WaitOptions): Promise<Packed | undefined> {
    const advice = (): string => 'The loader is slow. Raise timeoutMs.';
    return wait('fetch', options, (resolve, reject) => this.#board(key, load, resolve, reject), advice);
  }

  close(): void {
    const error = new TablemeshError('CLOSED', 'The node closed during a fetch.');
    for (const { flights } of this.#routes.values()) for (const { controller } of flights) controller.abort(error);
  }

  /** Returns what leaves the flight. If another process's loader fails, it takes the next. */
  #board(
    key: Key,
    load: Load,
    resolve: (value: Packed | undefined) => void,
    reject: (error: unknown) => void,
  ): () => void {
    const flight = this.#joinable(key, load) ?? this.#launch(key, load);
    const { signal } = flight.controller;
    let hasLeft = false;
    let leaveNext: (() => void) | undefined;
    flight.waiters++;
    flight.result.then(resolve, (error) => {
      if (hasLeft || flight.load.owner === load.owner) reject(error);
      else leaveNext = this.#board(key, load, resolve, reject);
    });
    const unlisten = onAbort(signal, () => reject(signal.reason));
    return () => {
      hasLeft = true;
      leaveNext?.();
      unlisten();
      if (--flight.waiters === 0 && (this.#remove(key, flight) || flight.isPreempted)) flight.controller.abort();
    };
  }

  /** A fresh row answers those who wait. A write of this node leaves a running loader alone, which may have made it. */
  #written(flight: Flight, { value, deadline, rankStamp }: Entry, isRow: boolean, local: boolean): void {
    if (rankStamp < this.#floorOf(flight)) return;
    flight.isWritten = true;
    const isFresh = isRow && (deadline || Infinity) > this.#host.replica.runtime.now() + flight.load.staleMs;
    if (isFresh && !(local && flight.isLoading)) flight.preempt(value);
  }

  #joinable(key: Key, { tags }: Load): Flight | undefined {
    const flight = this.#routes.get(key)?.newest;
    if (!flight || this.#overtaken(flight) || flight.endsAt <= this.#host.replica.runtime.monotonic()) return undefined;
    // It may have fewer tags, and have begun before one of the others was deleted.
    return this.#store.lastDelete(tags) <= flight.floor ? flight : undefined;
  }

  #overtaken(flight: Flight): boolean {
    return flight.isWritten || flight.floor !== this.#floorOf(flight);
  }

  #floorOf({ load }: Flight): number {
    return Math.max(this.#store.marks.floor, this.#store.lastDelete(load.tags));
  }

  #markUnwritten(flight: Flight): void {
    flight.isWritten = false;
    flight.floor = this.#floorOf(flight);
  }

  #launch(key: Key, load: Load): Flight {
    const route = this.#routes.get(key) ?? { flights: new Set(), newest: undefined };
    const flight = new Flight(route, load, guardedController(this.#host.log), (launched) =>
      this.#fly(key, load, launched),
    );
    this.#markUnwritten(flight);
    route.flights.add(flight);
    route.newest = flight;
    this.#routes.set(key, route);
    return flight;
  }

  /** Returns whether it was still under way. */
  #remove(key: Key, flight: Flight): boolean {
    const { route } = flight;
    if (!route.flights.delete(flight)) return false;
    if (route.newest === flight) route.newest = undefined;
    if (route.flights.size === 0) this.#routes.delete(key);
    return true;
  }

  async #fly(key: Key, load: Load, flight: Flight): Promise<Packed | undefined> {
    const { signal } = flight.controller;
    const options = { ...load, signal };
    const loadHere = (): Promise<Loaded> => this.#loadHere(key, load, flight);
    try {
      const { entry, cached } = await this.#loads.share(this.#store.head.name, key, loadHere, options);
      if (entry && cached && !this.#overtaken(flight)) this.#adopt(entry);
      if (cached && flight.isLoading) await this.#loads.waits.spread();
      return entry?.value;
    } finally {
      this.#remove(key, flight);
    }
  }

  async #loadHere(key: Key, load: Load, flight: Flight): Promise<Loaded> {
    const { replica } = this.#host;
    const { signal } = flight.controller;
    signal.throwIfAborted();
    if (flight.isPreempted) throw new TablemeshError('ABORTED', 'The row came before its load began.');
    flight.isLoading = true;
    flight.endsAt = replica.runtime.monotonic() + load.lifeMs;
    // What was written while this node waited for its turn came before the load.
    this.#markUnwritten(flight);
    // It ranks as of the start of the load, so that a set, delete or clear that is still on its way here beats it.
    const rank = replica.pin(replica.clock.next());
    const loaded = await load.run(signal);
    signal.throwIfAborted();
    this.#host.checkOpen();
    if (!loaded) return { entry: undefined, cached: false };
    const entry = loadedEntry(replica, key, loaded.value, loaded.deadline, load.tags, rank());
    return { entry, cached: !this.#overtaken(flight) && replica.offer(this.#store, entry) };
  }

  /** Holds another node's row here too, so that a key in use is not asked for again and again. */
  #adopt(entry: Entry): void {
    const { replica } = this.#host;
    this.#host.checkOpen();
    if (!replica.seen.covers(entry)) {
      replica.apply(this.#store.head, entry); // the answer overtook the broadcast
      return;
    }
    // It was evicted here. It returns as a touch, which keeps its deadline and undoes no write.
    replica.clock.observe(entry.stamp);
    replica.offer(this.#store, { ...entry, stamp: replica.clock.next(), origin: replica.origin });
  }
}
