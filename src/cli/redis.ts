import { loadDependency } from '../base/dependency.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { invalidOption } from '../base/options.js';
import { wait } from '../base/wait.js';
import requireRedis from './require-redis.cjs';

/** What is used of the `redis` package, in each of its versions. */
interface RedisClient {
  on(event: 'error', listener: () => void): RedisClient;
  connect(): Promise<unknown>;
  sendCommand(words: readonly (string | Buffer)[], options?: object): Promise<unknown>;
}

/** In the words of version 4, and of the later ones, where `$` is the protocol's mark of a string. */
const AS_BYTES = { returnBuffers: true, typeMapping: { ['$'.charCodeAt(0)]: Buffer } };

/** One connection to a user's Redis, which lasts until the command exits. No error quotes its password. */
export class Redis {
  /** The host and the port. */
  readonly address: string;
  readonly isEncrypted: boolean;
  readonly #client: RedisClient;
  readonly timeoutMs: number;

  private constructor(url: URL, timeoutMs: number) {
    const { createClient } = loadDependency<{ createClient(options: object): RedisClient }>(
      'cli',
      'redis',
      requireRedis,
    );
    this.address = `${url.hostname}:${url.port || 6379}`;
    this.isEncrypted = url.protocol === 'rediss:';
    this.timeoutMs = timeoutMs;
    this.#client = createClient({ url: url.href, socket: { reconnectStrategy: false } }).on('error', () => {});
  }

  static async connect(given: string, timeoutMs: number): Promise<Redis> {
    const url = URL.canParse(given) ? new URL(given) : undefined;
    if (!url?.hostname || !/^rediss?:$/.test(url.protocol) || !/^(\/\d*)?$/.test(url.pathname + url.search + url.hash))
      throw invalidOption(
        'Give Redis as redis://[user:password@]host[:port][/db], or as rediss:// for TLS. In a password, write # as %23, / as %2F and ? as %3F.',
      );
    if (/%(?![\da-f]{2})/i.test(url.username + url.password))
      throw invalidOption("In Redis's user and password, write % as %25.");
    url.password ||= encodeURIComponent(process.env.REDISCLI_AUTH ?? '');
    const redis = new Redis(url, timeoutMs);
    await redis.answer(redis.#client.connect());
    return redis;
  }

  /** Commands of one turn share a write. Pass the result, or that of a later command, to {@link answer}. */
  send(...words: string[]): Promise<unknown> {
    return this.#client.sendCommand(words);
  }

  /** The same, with each string of the reply as bytes. */
  bytes(...words: (string | Buffer)[]): Promise<unknown> {
    return this.#client.sendCommand(words, AS_BYTES);
  }

  /** Bounds the wait, and has a failure name the server. */
  async answer<Result>(pending: Promise<Result>): Promise<Result> {
    try {
      return await wait<Result>('It', { timeoutMs: this.timeoutMs }, (done, failed) => void pending.then(done, failed));
    } catch (error) {
      if (error instanceof TablemeshError && error.code !== 'TIMEOUT') throw error;
      const reason = (messageOf(error) || codeOf(error) || 'It failed').replace(/\.$/, '');
      const why = reason.startsWith('NOAUTH') ? 'it needs a password. Put that in REDISCLI_AUTH' : reason;
      throw new TablemeshError('REJECTED', `Cannot use Redis at ${this.address}: ${why}.`);
    }
  }

  /** The fields of `INFO`. */
  async info(): Promise<Map<string, string>> {
    const text = String(await this.answer(this.send('INFO')));
    return new Map(Array.from(text.matchAll(/^(\w+):(.*?)\r?$/gm), ([, name, value]) => [name, value]));
  }
}
