import { inQueue } from '../../base/conditions.js';
import { TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import { checkedController, onAbort } from '../../base/signals.js';
import { DEFAULT_TIMEOUT_MS, type WaitOptions } from '../../base/wait.js';
import type { Caller, Operation } from '../../consensus/caller.js';
import type { Lease } from '../../consensus/lease.js';
import type { Lock } from '../coordinator.js';
import type { CoordinatorLock } from './authority.js';
import type { AtomicHost, WatchTicket } from './host.js';

export interface LockContext {
  /** Aborts before another can hold the lock, with a `TablemeshError` that says why, and after the function has ended. */
  readonly signal: AbortSignal;
  /** Higher than that of every earlier holder. */
  readonly fencingToken: number;
}

export type TryLockResult<Result> = { acquired: true; value: Result } | { acquired: false; value?: undefined };

export interface LockTerms {
  readonly name: string;
  readonly permits: number;
  /** It waits in line, where `tryLock` does not. */
  readonly queues: boolean;
}

/** One call of `lock` on this node. */
interface Hold extends LockTerms {
  readonly id: string;
  readonly controller: AbortController;
  /** The group's, and the coordinator's. It counts only while they hold: after that, another may have the lock. */
  leases: readonly Lease[];
  unwatchLeases: readonly (() => void)[];
  granted?(token: number): void;
  /** The coordinator's. */
  lock?: Lock;
}

const RELOCK_MS = 50;

/** This node's side of the locks: it takes a ticket, waits until that is served, and gives it back. */
export class Locks {
  readonly #host: AtomicHost;
  readonly #watchTicket: WatchTicket;
  readonly #caller: Caller;
  readonly #authority: CoordinatorLock | undefined;
  /** By the id of the ticket. */
  readonly #holds = new Map<string, Hold>();
  readonly #lapses = new WeakSet<TablemeshError>();
  #refusal: TablemeshError | undefined;

  constructor(host: AtomicHost, caller: Caller, watchTicket: WatchTicket, authority: CoordinatorLock | undefined) {
    this.#host = host;
    this.#caller = caller;
    this.#authority = authority;
    this.#watchTicket = watchTicket;
  }

  get isIdle(): boolean {
    return this.#holds.size === 0;
  }

  /** Aborts every call, and refuses new ones. */
  close(reason: TablemeshError): void {
    this.#refusal = reason;
    for (const { controller } of [...this.#holds.values()]) controller.abort(reason);
  }

  /** A caller whose lease ends while it waits has lost only its place, so it gets in line again. */
  async run<Result>(
    terms: LockTerms,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: WaitOptions,
  ): Promise<TryLockResult<Result>> {
    const { runtime } = this.#host;
    const endsAt = runtime.monotonic() + timeoutMs;
    let hasRun = false;
    const once = (context: LockContext): Result | PromiseLike<Result> => {
      hasRun = true;
      return work(context);
    };
    for (let leftMs = timeoutMs; ; ) {
      try {
        return await this.#take(terms, once, { timeoutMs: leftMs, signal });
      } catch (error) {
        leftMs = Math.ceil(endsAt - runtime.monotonic());
        if (hasRun || leftMs <= 0 || !this.#lapses.has(error as TablemeshError)) throw error;
      }
    }
  }

  async #take<Result>(
    terms: LockTerms,
    work: (context: LockContext) => Result | PromiseLike<Result>,
    options: WaitOptions,
  ): Promise<TryLockResult<Result>> {
    const { name, queues } = terms;
    if (this.#refusal) throw this.#refusal;
    const controller = checkedController(this.#host.log, () => hold.leases.every(({ held }) => held));
    const hold: Hold = { ...terms, id: this.#caller.ticket(), controller, leases: [], unwatchLeases: [] };
    const { signal } = controller;
    const abort = (): void =>
      controller.abort(new TablemeshError('ABORTED', 'lock was aborted.', { cause: options.signal?.reason }));
    const unlisten = options.signal && onAbort(options.signal, abort);
    let hasRun = false;
    const unwatch = this.#watchTicket(hold.id, (token) =>
      token === undefined ? controller.abort(this.#lost(name)) : hold.granted?.(token),
    );
    this.#holds.set(hold.id, hold);
    try {
      const fencingToken = await this.#caller.run(queues ? 'lock' : 'tryLock', options, (operation) => {
        const lost = new Promise<never>((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
        return Promise.race([this.#acquire(hold, operation), lost]);
      });
      if (fencingToken === 0) return { acquired: false };
      signal.throwIfAborted();
      hasRun = true;
      return { acquired: true, value: await work({ signal, fencingToken }) };
    } finally {
      unlisten?.();
      controller.abort(new TablemeshError('ABORTED', 'The function of the lock has ended.'));
      const released = this.#release(hold).finally(unwatch);
      if (hasRun) await released;
    }
  }

  /** Gives the token, or 0 if it does not queue and the lock is taken. */
  async #acquire(hold: Hold, operation: Operation): Promise<number> {
    const { waits, life, runtime, settings, group } = this.#host;
    const { name, id, controller, queues } = hold;
    const permits = this.#authority?.permits;
    operation.excuse = () => this.#caller.unanswered();
    const leased = (): Lease[] | undefined => {
      life.checkOpen();
      if (group.refuses) throw this.#caller.unanswered();
      const leases = permits ? [permits.lease, group.lease] : [group.lease];
      return life.ready && leases.every((lease) => lease?.held) ? (leases as Lease[]) : undefined;
    };
    const leases = await waits.until('lock', { signal: controller.signal }, inQueue('lease', leased));
    controller.signal.throwIfAborted();
    hold.leases = leases;
    hold.unwatchLeases = leases.map((lease) => lease.onEnd(() => controller.abort(this.#lost(name))));
    if (!leases.every(({ held }) => held)) throw this.#lost(name);
    const granted = new Promise<number>((resolve) => {
      hold.granted = resolve;
    });
    const seized = await this.#caller.send([queues ? 'enter' : 'seize', name, id, hold.permits], operation);
    if (seized === 0) {
      hold.leases = [];
      return 0;
    }
    const late = (): TablemeshError =>
      new TablemeshError('TIMEOUT', `The lock ${JSON.stringify(name)} was not free in time. The function did not run.`);
    operation.excuse = () => permits?.refusal ?? late();
    const token = queues ? await granted : (seized as number);
    // So that the function sees the plain writes of the last holder.
    await waits.catchUpBriefly(settings.heartbeatMs);
    if (!permits) return token;
    while (!controller.signal.aborted) {
      let lock: Lock | undefined;
      // Each permit is a lock of its own there.
      for (let at = 0; at < hold.permits && !lock && (at === 0 || !permits.refusal); at++)
        lock = await permits.lock(`${RESERVED}lock/${name}/${at || ''}`);
      if (!lock && !queues && !permits.refusal) return 0;
      if (lock && !controller.signal.aborted) {
        hold.lock = lock;
        return lock.token;
      }
      await (lock?.release() ?? new Promise<void>((resolve) => runtime.after(RELOCK_MS, resolve)));
    }
    throw controller.signal.reason;
  }

  async #release({ id, name, leases, lock, unwatchLeases }: Hold): Promise<void> {
    for (const unwatch of unwatchLeases) unwatch();
    if (leases.length > 0) await this.#caller.release(name, id, lock?.release());
    this.#holds.delete(id);
    if (this.isIdle) this.#host.waits.recheck();
  }

  /** For a lock that this node can no longer be sure of. */
  #lost(lock: string): TablemeshError {
    const message = `This process lost its claim to the lock ${JSON.stringify(lock)}: it was cut off, or stood still, for too long.`;
    const lapse = new TablemeshError('NO_QUORUM', message);
    this.#lapses.add(lapse);
    return this.#authority?.refusal ?? lapse;
  }
}
