import { types } from 'node:util';
import { checkVersion } from '../base/dependency.js';
import { RESERVED } from '../base/limits.js';
import { checkArgument, DURATION, type Rules, rule } from '../base/options.js';
import {
  checkStoreOptions,
  NODE_OR_CLIENT,
  type NodeOrClient,
  PREFIX,
  readyHost,
  storeHostOf,
} from '../client/store-options.js';
import type { ClientTable } from '../client/table.js';
import type { Table } from '../tables/table/table.js';

export interface DriverOptions {
  node: NodeOrClient;
  /** Drivers with the same base share their items. Default: `''`. */
  base?: string;
  /** In seconds, for items that give none. Default: no deadline. */
  ttl?: number;
  /** How long a call waits for a node that is still joining. Default: 60,000. */
  readyTimeoutMs?: number;
}

/** The calls of unstorage. */
export interface StorageDriver {
  name: string;
  hasItem(key: string): Promise<boolean>;
  getItem(key: string): Promise<string | object | null>;
  getItemRaw(key: string): Promise<unknown>;
  setItem(key: string, value: string, options?: { ttl?: number }): Promise<void>;
  setItemRaw(key: string, value: unknown, options?: { ttl?: number }): Promise<void>;
  removeItem(key: string): Promise<void>;
  getKeys(base?: string): Promise<string[]>;
  clear(base?: string): Promise<void>;
  watch(listener: (event: 'update' | 'remove', key: string) => unknown): Promise<() => void>;
  dispose(): void;
}

type Items = Table<unknown, string> | ClientTable<unknown, string>;

const SECONDS = rule('a number of seconds, or 0 for no deadline', (value) => typeof value === 'number' && value >= 0);
const RULES: Rules<DriverOptions> = { node: NODE_OR_CLIENT, base: PREFIX, ttl: SECONDS, readyTimeoutMs: DURATION };

async function keysUnder(items: Items, base = ''): Promise<string[]> {
  const prefix = base.replace(/([^:])$/, '$1:');
  const keys: string[] = [];
  for await (const key of items.keys()) if (key.startsWith(prefix)) keys.push(key);
  return keys;
}

/** A driver for unstorage, and so for Nuxt and Nitro. Its items are the rows of a table: none is evicted. */
export function createDriver(options: DriverOptions): StorageDriver {
  checkVersion('unstorage', 'unstorage');
  const { node, base = '', ttl: usualTtl = 0, readyTimeoutMs } = checkStoreOptions('createDriver', options, RULES);
  storeHostOf(node, 'createDriver');
  const name = `${RESERVED}unstorage:${base.replace(/:$/, '')}`;
  const watches = new Set<() => void>();
  const ready = () => readyHost('createDriver', node, readyTimeoutMs);
  const open = async (): Promise<Items> => (await ready()).tables.table(name);

  /** It waits for the peers, so that the next request sees the change on any node. */
  async function write(change: (items: Items) => unknown): Promise<void> {
    const { tables, waits } = await ready();
    await change(tables.table(name));
    await waits.spread();
  }

  async function set(key: string, value: unknown, given?: { ttl?: number }): Promise<void> {
    const ttl = given?.ttl ?? usualTtl;
    checkArgument('setItem', 'ttl', ttl, SECONDS);
    await write((items) => items.set(key, value, { ttlMs: 1000 * ttl || Infinity }));
  }

  return {
    name: 'tablemesh',
    hasItem: async (key) => (await open()).has(key),
    async getItem(key) {
      const value = (await (await open()).get(key)) as string | object | undefined;
      // As unstorage spells bytes for a driver that holds only text.
      return Buffer.isBuffer(value) ? `base64:${value.toString('base64')}` : (value ?? null);
    },
    getItemRaw: async (key) => (await (await open()).get(key)) ?? null,
    setItem: set,
    setItemRaw(key, value, given) {
      if (ArrayBuffer.isView(value))
        return set(key, Buffer.from(value.buffer, value.byteOffset, value.byteLength), given);
      return set(key, types.isAnyArrayBuffer(value) ? Buffer.from(value) : value, given);
    },
    removeItem: (key) => write((items) => items.delete(key)),
    getKeys: async (under) => keysUnder(await open(), under),
    clear: (under) =>
      write(async (items) =>
        under ? Promise.all((await keysUnder(items, under)).map((key) => items.delete(key))) : items.clear(),
      ),
    async watch(listener) {
      const stop = await (await open()).watch(({ type, key }) => listener(type === 'set' ? 'update' : 'remove', key));
      watches.add(stop);
      return () => {
        watches.delete(stop);
        stop();
      };
    },
    dispose() {
      for (const stop of watches) stop();
      watches.clear();
    },
  };
}
