import { setTimeout as delay } from 'node:timers/promises';
import { TablemeshError } from '../../base/error.js';
import type { Log } from '../../base/log.js';
import { backoffMs, type Runtime } from '../../base/runtime.js';
import { checkedController } from '../../base/signals.js';
import type { Lease } from '../../consensus/lease.js';
import type { Declaration, PartitionContext, Restarts } from './options.js';

export interface SupervisorEvents {
  started(): void;
  ended(): void;
  failed(error: unknown): void;
}

/** Runs one partition of a task on this node, and again as its restart policy says, until it is stopped. */
export class Supervisor {
  /** Resolves once no run is under way and none will follow: to true if the task is finished, not merely stopped. */
  readonly over: Promise<boolean>;
  /** The last run threw, and the next has not begun. */
  failing = false;
  /** Absent until a run is to be restarted. */
  restarts: Restarts | undefined;
  /** When it was told to stop, on the monotonic clock. */
  stoppedAt: number | undefined;
  readonly #runtime: Runtime;
  readonly #log: Log;
  readonly #lease: Lease | undefined;
  /** Of the run, or of the pause between two. */
  #current = new AbortController();

  constructor(
    task: Declaration,
    context: Omit<PartitionContext, 'signal'>,
    lease: Lease | undefined,
    { runtime, log }: { runtime: Runtime; log: Log },
    events: SupervisorEvents,
  ) {
    this.#runtime = runtime;
    this.#log = log;
    this.#lease = lease;
    // Not at once: the caller is in the middle of its own bookkeeping, which a task may call back into.
    this.over = Promise.resolve().then(() => this.#supervise(task, context, events));
  }

  stop(reason: TablemeshError): void {
    this.stoppedAt ??= this.#runtime.monotonic();
    this.#current.abort(reason);
  }

  #stopped(): boolean {
    if (this.#lease && !this.#lease.held) this.stop(this.#lease.reason as TablemeshError);
    return this.stoppedAt !== undefined;
  }

  async #supervise(
    task: Declaration,
    context: Omit<PartitionContext, 'signal'>,
    events: SupervisorEvents,
  ): Promise<boolean> {
    const { run, restart } = task;
    for (let attempt = 0; !this.#stopped(); attempt++) {
      const startedAt = this.#runtime.monotonic();
      this.#current = checkedController(this.#log, () => this.#stopped());
      const { signal } = this.#current;
      this.failing = false;
      this.restarts &&= { ...this.restarts, isWaiting: false };
      events.started();
      try {
        await run({ ...context, signal });
      } catch (error) {
        // Throwing is how most code ends when its signal aborts.
        this.failing = !this.#stopped();
        if (this.failing) events.failed(error);
      }
      const stopped = this.#stopped();
      this.#current.abort(new TablemeshError('ABORTED', 'This run of the task has ended.'));
      this.#current = new AbortController();
      events.ended();
      if (stopped) break;
      if (restart === 'temporary' || (restart === 'transient' && !this.failing)) return true;
      if (this.#stopped()) break;
      const { throws = 0, threwAt } = this.restarts ?? {};
      this.restarts = this.failing
        ? { isWaiting: true, throws: throws + 1, threwAt: this.#runtime.now() }
        : { isWaiting: true, throws, threwAt };
      if (this.#runtime.monotonic() - startedAt >= task.maxBackoffMs) attempt = 0;
      const delayMs = backoffMs(this.#runtime, attempt, task.backoffMs, task.maxBackoffMs);
      await delay(delayMs, undefined, { signal: this.#current.signal }).catch(() => {});
    }
    return false;
  }
}
