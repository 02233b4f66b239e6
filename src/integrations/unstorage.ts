import { types } from 'node:util';
import { checkVersion } from '../base/dependency.js';
import { RESERVED } from '../base/limits.js';
import { checkArgument, DURATION, type Rules, rule } from '../base/options.js';
import { hostOf } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import { checkStoreOptions, NODE, PREFIX, readyHost } from '../node/store-options.js';
import type { Table } from '../tables/table/table.js';

export interface DriverOptions {
  node: TablemeshNode;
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

type Items = Table<unknown, string>;

const SECONDS = rule('a number of seconds, or 0 for no deadline', (value) => typeof value === 'number' && value >= 0);
const RULES: Rules<DriverOptions> = { node: NODE, base: PREFIX, ttl: SECONDS, readyTimeoutMs: DURATION };

function keysUnder(items: Items, base = ''): string[] {
  const prefix = base.replace(/([^:])$/, '$1:');
  return [...items.keys()].filter((key) => key.startsWith(prefix));
}

/** A driver for unstorage, and so for Nuxt and Nitro. Its items are the rows of a table: none is evicted. */
export function createDriver(options: DriverOptions): StorageDriver {
  checkVersion('unstorage', 'unstorage');
  const { node, base = '', ttl: usualTtl = 0, readyTimeoutMs } = checkStoreOptions('createDriver', options, RULES);
  hostOf(node, 'createDriver');
  const name = `${RESERVED}unstorage:${base.replace(/:$/, '')}`;
  const watches = new Set<() => void>();
  const ready = () => readyHost('createDriver', node, readyTimeoutMs);
  const open = async (): Promise<Items> => (await ready()).tables.table(name);

  /** It waits for the peers, so that the next request sees the change on any node. */
  async function write(change: (items: Items) => unknown): Promise<void> {
    const { tables, waits } = await ready();
    change(tables.table(name));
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
      const value = (await open()).get(key) as string | object | undefined;
      // As unstorage spells bytes for a driver that holds only text.
      return Buffer.isBuffer(value) ? `base64:${value.toString('base64')}` : (value ?? null);
    },
    getItemRaw: async (key) => (await open()).get(key) ?? null,
    setItem: set,
    setItemRaw(key, value, given) {
      if (ArrayBuffer.isView(value))
        return set(key, Buffer.from(value.buffer, value.byteOffset, value.byteLength), given);
      return set(key, types.isAnyArrayBuffer(value) ? Buffer.from(value) : value, given);
    },
    removeItem: (key) => write((items) => items.delete(key)),
    getKeys: async (under) => keysUnder(await open(), under),
    clear: (under) =>
      write((items) => {
        if (under) for (const key of keysUnder(items, under)) items.delete(key);
        else items.clear();
      }),
    async watch(listener) {
      const stop = (await open()).watch(({ type, key }) => listener(type === 'set' ? 'update' : 'remove', key));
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
