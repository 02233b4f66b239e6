import { isUtf8 } from 'node:buffer';
import { TablemeshError } from '../base/error.js';
import { MAX_VALUE_BYTES, MIB } from '../base/limits.js';
import { describeRow } from '../codec/key.js';
import type { Redis } from './redis.js';
import { type CellTypes, typed } from './rows/cell-types.js';

export interface RedisRow {
  readonly key: string;
  readonly value: unknown;
  /** When it expires, by `performance.now()`. */
  readonly endsAt: number | undefined;
}

type Page = [cursor: Buffer, items: Buffer[]];

/** Keys, or fields of a hash, that Redis looks at in one command. */
const STEP = '256';
/** What `PTTL` gives for a key that has gone, and for one that stays. */
const GONE = -2;
const LASTING = -1;

/** The strings and hashes of a Redis. It only reads, and in steps. */
export class RedisRows {
  /** By type, the keys that were left out. */
  readonly leftOut: Record<string, number> = {};
  readonly #redis: Redis;
  readonly #types: CellTypes;
  readonly #unmet: Set<string>;

  /** `types` names fields of hashes, and with `value` the strings. */
  constructor(redis: Redis, types: CellTypes) {
    this.#redis = redis;
    this.#types = types;
    this.#unmet = new Set(types.keys());
  }

  async *batches(pattern: string): AsyncGenerator<RedisRow[]> {
    const redis = this.#redis;
    // A server that is no cluster refuses the command.
    const about = await redis.answer(redis.send('CLUSTER', 'INFO').catch(() => ''));
    if (Number(/cluster_size:(\d+)/.exec(String(about))?.[1]) > 1)
      throw new TablemeshError(
        'REJECTED',
        `${redis.address} is one shard of a Redis Cluster, and has only a part of its keys. Copy them to one server first.`,
      );
    for (let cursor = '0', isFirst = true; isFirst || cursor !== '0'; isFirst = false) {
      const [next, keys] = (await redis.answer(redis.bytes('SCAN', cursor, 'MATCH', pattern, 'COUNT', STEP))) as Page;
      cursor = String(next);
      yield (await redis.answer(Promise.all(keys.map((key) => this.#rowOf(key))))).flat();
    }
    for (const field of this.#unmet)
      throw new TablemeshError(
        'INVALID_VALUE',
        `No row has ${JSON.stringify(field)}, which --type names. Check that, and --match.`,
      );
  }

  async #rowOf(name: Buffer): Promise<RedisRow[]> {
    const redis = this.#redis;
    const type = String(await redis.bytes('TYPE', name));
    if (type !== 'string' && type !== 'hash') {
      if (type !== 'none') this.leftOut[type] = (this.leftOut[type] ?? 0) + 1;
      return [];
    }
    const key = textOf(name, 'A key');
    const askedAt = performance.now();
    const [ttlMs, value] = await Promise.all([
      redis.bytes('PTTL', name),
      type === 'hash' ? this.#hashAt(key) : this.#stringAt(key),
    ]);
    if (ttlMs === GONE || value === undefined) return [];
    return [{ key, value, endsAt: ttlMs === LASTING ? undefined : askedAt + Number(ttlMs) }];
  }

  async #stringAt(key: string): Promise<unknown> {
    const bytes = (await this.#redis.bytes('GET', key)) as Buffer | null;
    return bytes ? this.#valueOf(key, 'value', bytes) : undefined;
  }

  async #hashAt(key: string): Promise<unknown> {
    const fields = new Map<string, unknown>();
    let bytes = 0;
    for (let cursor = '0', isFirst = true; isFirst || cursor !== '0'; isFirst = false) {
      const [next, items] = (await this.#redis.bytes('HSCAN', key, cursor, 'COUNT', STEP)) as Page;
      cursor = String(next);
      for (let at = 0; at < items.length; at += 2) {
        const field = textOf(items[at], `A field of ${describeRow('Redis', key)}`);
        fields.set(field, this.#valueOf(key, field, items[at + 1]));
        bytes += items[at].length + items[at + 1].length;
      }
      if (bytes > MAX_VALUE_BYTES)
        throw new TablemeshError(
          'LIMIT_EXCEEDED',
          `${describeRow('Redis', key)} is over ${MAX_VALUE_BYTES / MIB} MiB. Leave it out with --match.`,
        );
    }
    return fields.size > 0 ? Object.fromEntries(fields) : undefined;
  }

  /** Bytes that are not text stay bytes. */
  #valueOf(key: string, field: string, bytes: Buffer): unknown {
    this.#unmet.delete(field);
    if (!isUtf8(bytes)) return bytes;
    return typed(
      this.#types,
      field,
      bytes.toString(),
      () => `${JSON.stringify(field)} of ${describeRow('Redis', key)}`,
    );
  }
}

function textOf(bytes: Buffer, what: string): string {
  if (isUtf8(bytes)) return bytes.toString();
  throw new TablemeshError('INVALID_KEY', `${what} is not UTF-8 text. Leave it out with --match.`);
}
