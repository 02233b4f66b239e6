import { setMaxListeners } from 'node:events';
import { TablemeshError } from '../../base/error.js';
import { type WaitOptions, wait } from '../../base/wait.js';
import type { Entry, Key, Packed } from '../../codec/entry.js';
import type { CacheStore } from '../../replica/cache-store.js';
import { plainEntry } from '../../replica/last-write-store.js';
import type { TableHost } from '../table-host.js';

/** Runs a user's loader, and encodes what it gives. */
export type Load = (signal: AbortSignal) => Promise<{ value: Packed; deadline: number } | undefined>;

/** What a load gave: no entry if the loader found nothing. */
export interface Loaded {
  readonly entry: Entry | undefined;
  /** The entry was written to the cache. If not, it only answers those who waited. */
  readonly cached: boolean;
}

/** Runs `load` here, unless another node holds that key or is loading it: then it gives that node's result. */
export type ShareLoad = (
  key: Key,
  load: () => Promise<Loaded>,
  options: { peerWaitMs: number; signal: AbortSignal },
) => Promise<Loaded>;

/** One attempt to get a key, and the fetches of this node that wait for it. */
class Flight {
  readonly controller = new AbortController();
  readonly result: Promise<Packed | undefined>;
  /** The cache's floor when the key was last known to be unwritten. */
  floor: number;
  /** The key was set or deleted since then. */
  written = false;
  waiters = 0;

  constructor(floor: number, run: (flight: Flight) => Promise<Packed | undefined>) {
    this.floor = floor;
    setMaxListeners(0, this.controller.signal);
    // After the caller has recorded the flight, since a loader may itself use the cache.
    this.result = Promise.resolve(this).then(run);
  }
}

/** The loads of one cache that this node waits for. */
export class Flights {
  readonly #store: CacheStore;
  readonly #host: TableHost;
  readonly #share: ShareLoad;
  readonly #peerWaitMs: number;
  /** The newest last. A key has several when it was written during a load. */
  readonly #byKey = new Map<Key, Flight[]>();

  constructor(store: CacheStore, host: TableHost, share: ShareLoad, peerWaitMs: number) {
    this.#store = store;
    this.#host = host;
    this.#share = share;
    this.#peerWaitMs = peerWaitMs;
    store.onEntry = ({ key }) => {
      if (this.#byKey.size === 0) return;
      for (const flight of this.#byKey.get(key) ?? []) flight.written = true;
    };
  }

  has(key: Key): boolean {
    return this.#joinable(key) !== undefined;
  }

  /** Waits for the load of `key` that is under way, or else for a new one. The last waiter to leave aborts it. */
  join(key: Key, load: Load, options: WaitOptions): Promise<Packed | undefined> {
    const advice = (): string => 'The loader is slow. Raise timeoutMs.';
    return wait('fetch', options, advice, (resolve, reject) => {
      const flight = this.#joinable(key) ?? this.#launch(key, load);
      const { signal } = flight.controller;
      const aborted = (): void => reject(signal.reason);
      flight.waiters++;
      flight.result.then(resolve, reject);
      signal.addEventListener('abort', aborted);
      return () => {
        signal.removeEventListener('abort', aborted);
        if (--flight.waiters === 0 && this.#remove(key, flight)) flight.controller.abort();
      };
    });
  }

  close(): void {
    const error = new TablemeshError('CLOSED', 'The node closed during a fetch.');
    for (const { controller } of [...this.#byKey.values()].flat()) controller.abort(error);
  }

  #joinable(key: Key): Flight | undefined {
    const flight = this.#byKey.get(key)?.at(-1);
    return flight && !this.#overtaken(flight) ? flight : undefined;
  }

  #overtaken({ written, floor }: Flight): boolean {
    return written || floor !== this.#store.marks.floor;
  }

  #launch(key: Key, load: Load): Flight {
    const flight = new Flight(this.#store.marks.floor, (launched) => this.#fly(key, load, launched));
    this.#byKey.set(key, [...(this.#byKey.get(key) ?? []), flight]);
    return flight;
  }

  /** Returns whether it was still under way. */
  #remove(key: Key, flight: Flight): boolean {
    const flights = this.#byKey.get(key) ?? [];
    const others = flights.filter((other) => other !== flight);
    if (others.length > 0) this.#byKey.set(key, others);
    else this.#byKey.delete(key);
    return others.length < flights.length;
  }

  async #fly(key: Key, load: Load, flight: Flight): Promise<Packed | undefined> {
    const options = { peerWaitMs: this.#peerWaitMs, signal: flight.controller.signal };
    try {
      const { entry, cached } = await this.#share(key, () => this.#loadHere(key, load, flight), options);
      if (entry && cached && !this.#overtaken(flight)) this.#adopt(entry);
      return entry?.value;
    } finally {
      this.#remove(key, flight);
    }
  }

  async #loadHere(key: Key, load: Load, flight: Flight): Promise<Loaded> {
    const { replica } = this.#host;
    const { signal } = flight.controller;
    signal.throwIfAborted();
    // What was written while this node waited for its turn came before the load.
    flight.written = false;
    flight.floor = this.#store.marks.floor;
    // It ranks as of the start of the load, so that a set, delete or clear that is still on its way here beats it.
    const rank = replica.clock.next();
    const loaded = await load(signal);
    signal.throwIfAborted();
    this.#host.checkOpen();
    if (!loaded) return { entry: undefined, cached: false };
    const entry = plainEntry(key, loaded.value, loaded.deadline, replica.clock.next(), replica.origin, 0, rank);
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
