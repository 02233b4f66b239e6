import { codeOf, TablemeshError } from '../base/error.js';
import type { WaitOptions } from '../base/wait.js';
import { type RestoresHost, RunningRestores, type TableFilter } from './running-restores.js';

/** How long a peer that does not answer may hold up a dump. */
const PATIENCE_MS = 1000;
/** How long a file call waits for a joining node that no peer answers. It outlasts the wait for remembered members. */
const ALONE_MS = 60_000;

export interface GateHost extends RestoresHost {
  readonly ready: boolean;
  /** Why its copy may lack what the cluster holds. */
  readonly doubt: string | undefined;
  readonly replicator: { readonly peers: ReadonlyMap<number, { readonly pullsDone: number }> };
}

export interface GateWaits {
  current(options: WaitOptions): Promise<void> | undefined;
  catchUpBriefly(patienceMs: number): Promise<void>;
  until(call: string, options: WaitOptions, condition: () => true | undefined, advice: () => string): Promise<true>;
  recheck(): void;
}

interface Limit extends WaitOptions {
  readonly timeoutMs: number;
}

export interface DumpTerms extends Limit {
  /** Left out, every table. */
  readonly tables: readonly string[] | undefined;
  readonly allowStale: boolean | undefined;
  /** How the caller spells `allowStale`, for the error. */
  readonly option: string;
}

/** Holds a dump or an export back while the node has only a part of the cluster's rows, and refuses if that stays so. */
export class DumpGate {
  readonly restores: RunningRestores;
  readonly #host: GateHost;
  readonly #waits: GateWaits;
  /** This node's calls of `restore`, those that are still checking their files included. */
  #restoring = 0;

  constructor(host: GateHost, waits: GateWaits) {
    this.#host = host;
    this.#waits = waits;
    this.restores = new RunningRestores(host, () => waits.recheck());
  }

  /** Calls `capture` in the same turn as its last check. On a node with nothing to wait for, that is at once. */
  async pass<Result>(terms: DumpTerms, capture: () => Result | Promise<Result>): Promise<Result> {
    const host = this.#host;
    const { tables, signal, timeoutMs } = terms;
    if (!terms.allowStale) {
      const wanted: TableFilter = (name) => tables?.includes(name) ?? true;
      const endsAt = host.replica.runtime.monotonic() + timeoutMs;
      const left = (): Limit => ({
        signal,
        timeoutMs: Math.max(1, Math.ceil(endsAt - host.replica.runtime.monotonic())),
      });
      const otherwise = `To take what it holds all the same, give ${terms.option}.`;
      const joining = this.#current(terms, otherwise);
      if (joining) await joining;
      if (host.replicator.peers.size > 0) await this.#waits.catchUpBriefly(PATIENCE_MS);
      while (this.#busy(wanted)) {
        await this.#waits.until(
          'dump',
          left(),
          () => {
            host.checkOpen();
            return !this.#busy(wanted) || undefined;
          },
          () => `${this.#busy(wanted)} Try again later.`,
        );
      }
      host.checkOpen();
      const part = this.restores.cutShort(wanted);
      const doubt =
        host.doubt ?? (part && `a restore or import of ${JSON.stringify(part)} was cut short. Run it again.`);
      if (doubt) throw incomplete(doubt, otherwise);
    }
    // Hidden config is erased as events are delivered.
    host.notifier.drain();
    host.checkOpen();
    return capture();
  }

  /** Runs a restore once the node has joined. Dumps on this node wait for it from now on. */
  async shutFor<Result>(limit: Limit, restore: () => Promise<Result>): Promise<Result> {
    this.#restoring++;
    try {
      await this.#current(limit, 'Nothing was restored.');
      return await restore();
    } finally {
      this.#restoring--;
      this.#waits.recheck();
    }
  }

  /** A join may take all of `timeoutMs`, but only while some peer is serving it. */
  #current({ timeoutMs, signal }: Limit, advice: string): Promise<void> | undefined {
    const host = this.#host;
    return this.#waits.current({ timeoutMs: Math.min(timeoutMs, ALONE_MS), signal })?.catch((error) => {
      if (codeOf(error) !== 'TIMEOUT') throw error;
      if (timeoutMs > ALONE_MS && host.replicator.peers.size > 0)
        return this.#current({ timeoutMs: timeoutMs - ALONE_MS, signal }, advice);
      throw incomplete(host.doubt ?? 'it is still catching up.', advice);
    });
  }

  /** What is under way, as a sentence. */
  #busy(wanted: TableFilter): string | undefined {
    if (this.#restoring > 0) return 'A restore is under way.';
    for (const { pullsDone } of this.#host.replicator.peers.values())
      if (pullsDone === 0) return 'The node is still fetching the rows of a peer that it has just met.';
    const table = this.restores.running(wanted);
    return table && `A restore or import of ${JSON.stringify(table)} is under way.`;
  }
}

function incomplete(doubt: string, advice: string): TablemeshError {
  return new TablemeshError('NOT_READY', `The node may lack rows of its cluster: ${doubt} ${advice}`);
}
