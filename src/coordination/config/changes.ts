import { codeOf, TablemeshError } from '../../base/error.js';
import { majorityOf } from '../../base/majority.js';
import { wait } from '../../base/wait.js';
import type { Packed } from '../../codec/entry.js';
import { callerOf, type Operation } from '../../consensus/caller.js';
import { checkSize, GROUP_STATE, type Reading } from '../../consensus/machine/calls.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { ConfigMirror } from './mirror.js';
import type { ConfigRows } from './rows.js';
import { askPeers, askSelf, type Proposal } from './votes.js';

export interface ChangeRequest extends Omit<Proposal, 'base'> {
  readonly packed: Packed | undefined;
  readonly ifVersion: number | undefined;
}

/** One change on its way. It is in doubt while it may have been committed. */
interface Progress extends Operation {
  /** Aborts when its caller has had an answer, after which it must not begin to commit. */
  readonly answered: AbortSignal;
  /** What it is waiting for, to complete "it timed out waiting for". */
  waitingFor: string;
  /** Set once it is committed, and only the last peers are waited for. */
  version?: number;
}

const MAX_WAITING = 10_000;
/** The row that every change without a coordinator swaps, so that no two are validated against the same config. */
const GUARD = 'config';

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
      isOver: false,
      inDoubt: false,
    };
    const advice = (): string => 'The commit had begun, so the change may take effect. Read the key, or set it again.';
    const turn = this.#last;
    const outcome = wait<number>(
      call,
      { timeoutMs, signal },
      (resolve, reject) => {
        turn.then(() => this.#run(change, progress)).then(resolve, reject);
        return () => {
          progress.isOver = true;
          answered.abort();
        };
      },
      advice,
    );
    this.#waiting++;
    this.#last = Promise.allSettled([turn, outcome]).then(() => void this.#waiting--);
    try {
      return await outcome;
    } catch (error) {
      if (progress.version !== undefined) return progress.version;
      if (codeOf(error) !== 'TIMEOUT' || progress.inDoubt) throw error;
      if (progress.pending) throw callerOf(this.#host).unanswered();
      if (progress.excuse) throw progress.excuse();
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
    for (let version: number | undefined; ; ) {
      step(this.#mirror ? 'the coordinator' : 'the leader');
      const guard = this.#mirror
        ? await this.#mirror.update()
        : await callerOf(this.#host).send(['get', GROUP_STATE, GUARD], progress);
      const proposal = { key, value, base: this.#rows.latest };
      const revision = this.#mirror?.revision ?? 0;
      this.#rows.checkPlace(key, value);
      this.#checkVersion(change);
      step("this node's validate");
      await askSelf(node, proposal);
      step("the peers' votes");
      // Half of the time is kept for the commit.
      const agreed = await askPeers(node, proposal, { timeoutMs: Math.ceil(leftMs() / 2), signal });
      step('the commit');
      version = await (this.#mirror
        ? this.#commitIn(this.#mirror, change, revision, progress)
        : this.#commitHere(change, guard as Reading, agreed, progress));
      if (version !== undefined) {
        progress.version = version;
        await this.#spread();
        return version;
      }
      progress.excuse = () =>
        new TablemeshError(
          'VERSION_CONFLICT',
          `Others kept changing the config until ${JSON.stringify(key)} timed out. Nothing was changed.`,
        );
    }
  }

  /** The other online nodes get a heartbeat to take the change. */
  async #spread(): Promise<void> {
    const { life, waits, settings } = this.#host;
    if (life.closing) return;
    if (this.#mirror) await waits.spread(settings.heartbeatMs);
    else await waits.until('flush', { timeoutMs: settings.heartbeatMs }, waits.flushed('all')).catch(() => {});
  }

  #checkVersion({ key, ifVersion }: ChangeRequest): void {
    if (ifVersion !== undefined && ifVersion !== this.#rows.version(key)) throw conflict(key, ifVersion);
  }

  /** Gives nothing if another change came first. */
  async #commitHere(
    { key, value }: ChangeRequest,
    [, guard]: Reading,
    agreed: number,
    progress: Progress,
  ): Promise<number | undefined> {
    const { encoder, runtime } = this.#host;
    const { name } = this.#rows.table;
    const { expectedNodes } = this.#node;
    if (this.#host.peers && agreed + 1 < majorityOf(this.#node)) {
      const needed = `${majorityOf(this.#node)} of the ${expectedNodes} expected nodes`;
      throw new TablemeshError(
        'NO_QUORUM',
        `The change to ${JSON.stringify(key)} needs ${needed}, and ${agreed + 1} agreed in time, so nothing was changed.`,
      );
    }
    const version = Math.max(runtime.now(), this.#rows.nextVersion(key));
    const row = checkSize(name, key, encoder.encode({ key, value, version }, name, key)) as Packed;
    const swapped = encoder.encode(version, GROUP_STATE);
    const changes = [
      [GROUP_STATE, GUARD, swapped],
      [name, key, row],
    ] as const;
    // With the number 0, all of this node's changes share one turn.
    const answer = await callerOf(this.#host).send(['commit', 0, 0, [[GROUP_STATE, GUARD, guard]], changes], progress);
    return answer === true ? version : undefined;
  }

  /** The same. */
  async #commitIn(
    mirror: ConfigMirror,
    { key, value, packed }: ChangeRequest,
    revision: number,
    progress: Progress,
  ): Promise<number | undefined> {
    progress.inDoubt = true;
    const version = await mirror.store.commit(key, packed, revision);
    progress.inDoubt = version !== undefined;
    progress.version = version;
    if (version === undefined) await mirror.refresh();
    else mirror.committed({ key, value, version });
    return version;
  }
}

function conflict(key: string, ifVersion: number | undefined): TablemeshError {
  return new TablemeshError(
    'VERSION_CONFLICT',
    `${JSON.stringify(key)} is not at version ${ifVersion}, so nothing was changed. Read it and its version again.`,
  );
}
