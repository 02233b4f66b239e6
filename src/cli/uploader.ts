import { FrameWriter, type StoredRow } from '../admin/frames.js';
import type { Commit, Outcome } from '../admin/protocol.js';
import { codeOf, messageOf, TablemeshError } from '../base/error.js';
import { isLogout } from '../replica/merging-store.js';
import type { Client } from './client.js';
import { beforeExit } from './exit.js';
import { say } from './output.js';
import type { ProgressBar } from './progress-bar.js';

/** Rows on their way to a member, which writes none of them until it has them all. */
export class Uploader {
  rows = 0;
  readonly #client: Client;
  readonly #job: number;
  readonly #out = new FrameWriter();
  #sending: Promise<unknown> | undefined;

  static async open(client: Client): Promise<Uploader> {
    return new Uploader(client, (await client.ask('upload', {})).job);
  }

  private constructor(client: Client, job: number) {
    this.#client = client;
    this.#job = job;
  }

  /** Time to {@link send}. */
  get full(): boolean {
    return this.#out.full;
  }

  add(row: StoredRow): void {
    this.#out.add(row);
    if (row.entries.length > 0 && !isLogout(row.entries)) this.rows++;
  }

  /** Sends the chunks that are full, with one under way at a time. */
  async send(): Promise<void> {
    while (this.#out.full) await this.#sendChunk();
  }

  /** Resolves once the member has every row. */
  async drain(): Promise<void> {
    while (this.#out.length > 0) await this.#sendChunk();
    await this.#sending;
  }

  async commit(terms: Commit, progress?: ProgressBar): Promise<Outcome> {
    const { dryRun } = terms;
    const job = this.#job;
    await this.drain();
    const forget = beforeExit(() => {
      progress?.stop();
      if (!dryRun) say('The member has all the rows, and goes on writing them.');
    });
    try {
      await this.#client.ask('commit', { ...terms, job });
      if (progress) progress.label = dryRun ? 'Comparing' : 'Writing';
      for (;;) {
        const outcome = await this.#client.ask('outcome', { job });
        progress?.advance(outcome.written + outcome.skipped + outcome.expired, this.rows);
        if (outcome.done) return outcome;
      }
    } catch (error) {
      const code = codeOf(error);
      if (dryRun || (code !== 'NODE_DOWN' && code !== 'TIMEOUT')) throw error;
      throw new TablemeshError(code, `${messageOf(error)} Some or all of the rows may have been written.`);
    } finally {
      forget();
      progress?.stop();
    }
  }

  async #sendChunk(): Promise<void> {
    await this.#sending;
    this.#sending = this.#client.ask('append', { job: this.#job, bytes: this.#out.takeChunk() });
    this.#sending.catch(() => {}); // the next chunk, or the commit, reports it
  }
}
