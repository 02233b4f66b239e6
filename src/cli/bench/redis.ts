import { randomBytes } from 'node:crypto';
import { TablemeshError } from '../../base/error.js';
import { beforeExit } from '../exit.js';
import { count, formatBytes, say } from '../output.js';
import type { Redis } from '../redis.js';
import { median, timed } from './measure.js';
import { type Figures, type Plan, ROUNDS } from './plan.js';
import { scattered } from './rows.js';
import { writeWork } from './work.js';

/** Keys that a killed run leaves behind expire after this. */
const LIFE_MS = String(600_000);
/** What each measure of a round may take, on a server that is far away. */
const BUDGET_MS = 1000;
const KEY_BYTES = 150;
const SAMPLES = 100;
const KEYS_PER_REMOVAL = 1000;

function toJson(row: unknown): string {
  try {
    return JSON.stringify(row);
  } catch {
    return JSON.stringify(row, (_, value) => (typeof value === 'bigint' ? String(value) : value));
  }
}

/** The same reads and writes on a user's Redis, under a prefix that no other run has. */
export class RedisBench {
  /** How often {@link measure} calls `step`. */
  static readonly STEPS = ROUNDS + 1;
  readonly prefix = `tablemesh-bench:${randomBytes(6).toString('hex')}:`;
  readonly redis: Redis;
  readonly version: string | undefined;
  readonly replicas: number;
  readonly #plan: Plan;
  readonly #syncsToDisk: boolean;
  #written = 0;
  /** The command is ending, so a key that it wrote now would stay. */
  #isStopped = false;

  /** Throws if the rows might make the server evict others. */
  constructor(redis: Redis, info: ReadonlyMap<string, string>, plan: Plan) {
    this.redis = redis;
    this.version = info.get('valkey_version') ?? info.get('redis_version');
    this.replicas = Number(info.get('connected_slaves') ?? 0);
    this.#syncsToDisk = info.get('aof_enabled') === '1';
    this.#plan = plan;
    const sample = scattered(plan.count, Math.min(plan.count, SAMPLES)).map((index) => plan.rows.rowAt(index));
    const rowBytes = Math.max(plan.rowBytes, Buffer.byteLength(toJson(sample)) / sample.length);
    const needed = 2 * (plan.batched + plan.singles) * (rowBytes + KEY_BYTES);
    const most = Number(info.get('maxmemory'));
    const free = Math.max(0, most - Number(info.get('used_memory')));
    if (most > 0 && free < needed) {
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        `Redis at ${redis.address} has ${formatBytes(free)} left of its maxmemory, and the run needs ${formatBytes(needed)}. Nothing was written. Give it another server.`,
      );
    }
  }

  /** What keeps its figures from being like for like. */
  get differences(): string[] {
    const { redis, replicas } = this;
    return [
      `Redis is at ${redis.address}${redis.isEncrypted ? ', over TLS' : ''}, so each call is a round trip. The nodes share this machine, and read their own memory.`,
      `A write waits for ${count(replicas, 'replica')} of Redis, and for ${count(this.#plan.nodes - 1, 'other node')} of tablemesh.`,
      `Redis holds the rows as JSON, which keeps nothing of a Map or a Set. It gives each a TTL${this.#syncsToDisk ? ', and appends them to a file' : ''}. It may be serving others meanwhile.`,
      "Its memory is what MEMORY USAGE counts for the keys, and a node's is what its process grew by.",
      'A join, a dump and a restore would disturb the server, and are left out.',
    ];
  }

  async measure(step: (doing: string) => void): Promise<Figures[]> {
    const { batched, singles, perTick } = this.#plan;
    // So that a server which would not take the keys, or not remove them, gets none.
    await this.redis.answer(this.redis.send('DEL', this.prefix));
    const forget = beforeExit(() => {
      this.#isStopped = true;
      return this.#remove().catch(() => say(`Any keys ${this.prefix}* that are left expire in ten minutes.`));
    });
    step('Measuring Redis');
    const probe = Math.min(batched, 10 * perTick);
    const { batchedWrites = 0, acknowledgedWrite = 0 } = await this.#round(probe, Math.min(singles, 5));
    const fitting = (most: number, perSecond: number): number =>
      Math.ceil(Math.min(most, (perSecond * BUDGET_MS) / 1000));
    const rounds: Figures[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      step('Measuring Redis');
      rounds.push(await this.#round(fitting(batched, batchedWrites), fitting(singles, 1e6 / acknowledgedWrite)));
    }
    forget();
    return rounds;
  }

  /** It removes its rows, so that the server never holds more than those of one round. */
  async #round(batched: number, singles: number): Promise<Figures> {
    const { redis, replicas } = this;
    const { rows, perTick, count: size } = this.#plan;
    let writes: Promise<unknown>[] = [];
    const settle = async (): Promise<void> => {
      const waiting =
        replicas > 0 ? redis.send('WAIT', String(replicas), String(Math.ceil(redis.timeoutMs / 2))) : undefined;
      const sent = writes;
      writes = [];
      const [copies = 0] = await Promise.all([waiting, ...sent]);
      if (Number(copies) < replicas) throw new Error(`only ${copies} of its ${count(replicas, 'replica')} answered`);
    };
    const setMany = (keys: unknown[], values: unknown[], from: number, to: number): void => {
      if (this.#isStopped) throw new Error('the run was stopped');
      const sets = [];
      for (let at = from; at < to; at++)
        sets.push(redis.send('SET', this.prefix + keys[at], toJson(values[at]), 'PX', LIFE_MS));
      writes.push(to - from === 1 ? sets[0] : Promise.all(sets));
      writes.at(-1)?.catch(() => {}); // `settle` reports it
    };
    const work = writeWork({ setMany, settle }, () => rows);
    this.#written = batched + singles;
    const batchedMs = await redis.answer(work.write({ count: batched, perTick }));
    const ackedMs = await redis.answer(work.acked({ from: batched, count: singles }));
    const keys = scattered(this.#written, singles).map((index) => this.prefix + rows.keyAt(index));
    const readMs: number[] = [];
    const read = async (key: string): Promise<void> => {
      const text = await redis.send('GET', key);
      if (text === null) throw new Error('a row that was just written is gone');
      JSON.parse(String(text));
    };
    await redis.answer(
      (async () => {
        for (const key of keys) readMs.push(await timed(() => read(key)));
      })(),
    );
    // A hosted server may not allow it.
    const usage = Promise.all(keys.slice(0, SAMPLES).map((key) => redis.send('MEMORY', 'USAGE', key))).catch(() => []);
    const sizes = (await redis.answer(usage)).map(Number);
    await this.#remove();
    return {
      read: 1000 * median(readMs),
      firstRead: 1000 * median(readMs),
      batchedWrites: (1000 * batched) / batchedMs,
      acknowledgedWrite: 1000 * ackedMs,
      memory: sizes.length > 0 ? (size * sizes.reduce((sum, bytes) => sum + bytes)) / sizes.length : undefined,
    };
  }

  async #remove(): Promise<void> {
    for (let from = 0; from < this.#written; from += KEYS_PER_REMOVAL) {
      const length = Math.min(KEYS_PER_REMOVAL, this.#written - from);
      const keys = Array.from({ length }, (_, at) => this.prefix + this.#plan.rows.keyAt(from + at));
      await this.redis.answer(this.redis.send('DEL', ...keys));
    }
    this.#written = 0;
  }
}
