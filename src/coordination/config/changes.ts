import { codeOf, TablemeshError } from '../../base/error.js';
import { majorityOf } from '../../base/majority.js';
import { wait } from '../../base/wait.js';
import type { Packed } from '../../codec/entry.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { noQuorum, onlinePeers } from '../majority.js';
import type { ConfigMirror } from './mirror.js';
import type { ConfigRows } from './rows.js';
import { askPeers, askSelf, type Proposal } from './votes.js';

export interface ChangeRequest extends Proposal {
  readonly packed: Packed | undefined;
  readonly ifVersion: number | undefined;
}

/** One change on its way. */
interface Progress {
  readonly endsAt: number;
  /** Aborts when its caller has had an answer, after which it must not begin to commit. */
  readonly answered: AbortSignal;
  /** What it is waiting for, to complete "it timed out waiting for". */
  waitingFor: string;
  committing: boolean;
  /** Set once it is committed, and only the last peers are waited for. */
  version?: number;
}

const MAX_WAITING = 10_000;

/** Takes this node's changes, one at a time, through validation, the vote and the commit. Nothing is written before. */
export class ConfigChanges {
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #rows: ConfigRows;
  readonly #mirror: ConfigMirror | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  constructor(node: TablemeshNode, rows: ConfigRows, mirror: ConfigMirror | undefined) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#rows = rows;
    this.#mirror = mirror;
  }

  /** Resolves to the new version. */
  async make(call: string, change: ChangeRequest, timeoutMs: number, signal: AbortSignal | undefined): Promise<number> {
    if (this.#waiting >= MAX_WAITING)
      throw new TablemeshError(
        'LIMIT_EXCEEDED',
        'Too many config changes are waiting. Await some before you make more.',
      );
    const answered = new AbortController();
    const progress: Progress = {
      endsAt: this.#host.runtime.monotonic() + timeoutMs,
      answered: answered.signal,
      waitingFor: 'earlier changes',
      committing: false,
    };
    const advice = (): string => 'The commit had begun, so the change may take effect. Read the key, or set it again.';
    const turn = this.#last;
    const outcome = wait<number>(
      call,
      { timeoutMs, signal },
      (resolve, reject) => {
        turn.then(() => this.#run(change, progress)).then(resolve, reject);
        return () => answered.abort();
      },
      advice,
    );
    this.#waiting++;
    this.#last = Promise.allSettled([turn, outcome]).then(() => void this.#waiting--);
    try {
      return await outcome;
    } catch (error) {
      if (progress.version !== undefined) return progress.version;
      if (codeOf(error) !== 'TIMEOUT' || progress.committing) throw error;
      const message = `${call} gave up after ${timeoutMs} ms, waiting for ${progress.waitingFor}. Nothing was changed.`;
      throw new TablemeshError(this.#mirror ? 'COORDINATOR_UNAVAILABLE' : 'NO_QUORUM', message);
    }
  }

  async #run(change: ChangeRequest, progress: Progress): Promise<number> {
    const node = this.#node;
    const { key, value } = change;
    const signal = progress.answered;
    const leftMs = (): number => Math.max(1, Math.ceil(progress.endsAt - this.#host.runtime.monotonic()));
    const step = (waitingFor: string): void => {
      signal.throwIfAborted();
      progress.waitingFor = waitingFor;
    };
    step('the node to join its cluster');
    await node.ready({ signal });
    step(this.#mirror ? 'the coordinator' : 'the peers');
    await (this.#mirror?.update() ??
      this.#host.waits.catchUpBriefly(Math.min(this.#host.settings.heartbeatMs, leftMs() / 4)));
    this.#rows.checkPlace(key, value);
    this.#checkVersion(change);
    step("this node's validate");
    await askSelf(node, { key, value });
    step("the peers' votes");
    // Half of the time is kept for the commit.
    const agreed = await askPeers(node, { key, value }, { timeoutMs: Math.ceil(leftMs() / 2), signal });
    step('the commit');
    const version = await (this.#mirror
      ? this.#commitIn(this.#mirror, change, progress)
      : this.#commitHere(change, agreed, progress));
    progress.version = version;
    if (!this.#host.life.closing) await this.#host.waits.spread(this.#host.settings.heartbeatMs);
    return version;
  }

  #checkVersion({ key, ifVersion }: ChangeRequest): void {
    if (ifVersion !== undefined && ifVersion !== this.#rows.version(key)) throw conflict(key, ifVersion);
  }

  async #commitHere({ key, value }: Proposal, agreed: string[], progress: Progress): Promise<number> {
    const node = this.#node;
    this.#host.life.checkOpen();
    const votes = 1 + onlinePeers(node).filter((peer) => agreed.includes(peer)).length;
    if (votes < majorityOf(node))
      throw noQuorum(node, `The change to ${JSON.stringify(key)}`, `${votes} agreed in time, so nothing was changed`);
    const { table } = this.#rows;
    const version = Math.max(this.#host.runtime.now(), this.#rows.nextVersion(key));
    table.insert({ key, value, version });
    progress.committing = true;
    await this.#host.waits.until(
      'The commit',
      { signal: progress.answered },
      this.#host.waits.flushed(majorityOf(node)),
    );
    return version;
  }

  async #commitIn(mirror: ConfigMirror, change: ChangeRequest, progress: Progress): Promise<number> {
    const { key, value, packed, ifVersion } = change;
    progress.committing = true;
    const version = await mirror.store.commit(key, packed, ifVersion);
    if (version === undefined) {
      progress.committing = false;
      await mirror.refresh().catch(() => {});
      throw conflict(key, ifVersion);
    }
    progress.version = version;
    mirror.committed({ key, value, version });
    return version;
  }
}

function conflict(key: string, ifVersion: number | undefined): TablemeshError {
  return new TablemeshError(
    'VERSION_CONFLICT',
    `${JSON.stringify(key)} is not at version ${ifVersion}, so nothing was changed. Read it and its version again.`,
  );
}
