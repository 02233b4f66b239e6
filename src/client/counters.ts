import { checkArgument } from '../base/options.js';
import type { Key } from '../codec/entry.js';
import { checkKey } from '../codec/key.js';
import type { CountersOptions } from '../tables/counters/counters.js';
import { dateOf, ttlOf, type WriteOptions } from '../tables/deadline.js';
import { TOP } from '../tables/score.js';
import type { Connection } from './connection.js';
import { scan } from './streams.js';

/** Counters that the members hold. They have the calls of a node's counters, each a promise. */
export class ClientCounters<CounterKey extends Key = Key> {
  readonly name: string;
  readonly #connection: Connection;
  readonly #ttlMs: number | undefined;

  /** @internal */
  constructor(connection: Connection, name: string, { ttlMs }: CountersOptions) {
    this.name = name;
    this.#connection = connection;
    this.#ttlMs = ttlMs;
  }

  /** The number of counters. */
  get size(): Promise<number> {
    return this.#connection.result('counters.size', [this.name]);
  }

  /** Resolves to the total that the member knows. It never counts twice: if the member dies with it, it may reject with `TIMEOUT`. */
  async add(key: CounterKey, amount = 1, options?: WriteOptions): Promise<number> {
    const given = typeof amount === 'number' ? amount : Number.NaN;
    return this.#connection.result('counters.add', [
      this.name,
      checkKey(this.name, key),
      given,
      ttlOf('add', options, this.#ttlMs),
    ]);
  }

  /** 0 for a counter that is absent. */
  async get(key: CounterKey): Promise<number> {
    return (await this.#find(key))?.[0] ?? 0;
  }

  /** Whether the counter exists, even with a total of 0. */
  async has(key: CounterKey): Promise<boolean> {
    return (await this.#find(key)) !== undefined;
  }

  /** Epoch milliseconds, or `undefined` if the counter has no deadline or is absent. */
  async expiresAt(key: CounterKey): Promise<number | undefined> {
    return dateOf(this.#connection.clock.runtime, (await this.#find(key))?.[1] ?? 0);
  }

  /** Deletes the adds that the member has heard of. One made elsewhere at the same time counts alone. */
  async delete(key: CounterKey): Promise<boolean> {
    return this.#connection.result('counters.delete', [this.name, checkKey(this.name, key)]);
  }

  /** Deletes each counter that the member holds. */
  clear(): Promise<void> {
    return this.#connection.result('counters.clear', [this.name]);
  }

  /** The keys and totals of the highest counters, from the highest down. */
  async top(count: number): Promise<[CounterKey, number][]> {
    checkArgument('top', 'the count', count, TOP);
    return this.#connection.result('counters.top', [this.name, count]);
  }

  /** The key of each counter. */
  async *keys(): AsyncIterableIterator<CounterKey> {
    for await (const [key] of this.entries()) yield key;
  }

  /** Each key with its total. */
  async *entries(): AsyncIterableIterator<[CounterKey, number]> {
    for await (const [key, total] of scan(this.#connection, 'entries', ['counters.scan', [this.name]]))
      yield [key as CounterKey, this.#connection.decoder.mutable(total) as number];
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<[CounterKey, number]> {
    return this.entries();
  }

  #find(key: Key): Promise<[total: number, deadline: number] | undefined> {
    return this.#connection.result('counters.find', [this.name, checkKey(this.name, key)]);
  }
}
