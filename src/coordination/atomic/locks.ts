import { inQueue } from '../../base/conditions.js';
import { TablemeshError } from '../../base/error.js';
import { RESERVED } from '../../base/limits.js';
import { checkedController, onAbort } from '../../base/signals.js';
import type { WaitOptions } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Table } from '../../tables/table/table.js';
import type { Lock, Permits } from '../coordinator.js';
import type { Lease } from '../lease.js';
import type { Caller, Errand } from './caller.js';
import type { Ticket } from './lines.js';
import type { Seat } from './seat.js';

export interface LockContext {
  /** Aborts before another can hold the lock, with a `TablemeshError` that says why, and after the function has ended. */
  readonly signal: AbortSignal;
  /** Higher than that of every earlier holder. */
  readonly fencingToken: number;
}

/** One call of `lock` on this node. */
interface Hold {
  readonly id: string;
  readonly name: string;
  readonly controller: AbortController;
  /** Its ticket counts only while this holds: after that, the arbiter may have removed it. */
  lease?: Lease;
  unwatchLease?(): void;
  granted?(token: number): void;
  /** The coordinator's. */
  lock?: Lock;
}

const RELOCK_MS = 50;

/** This node's side of the locks: it takes a ticket, waits until that is served, and gives it back. */
export class Locks {
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #caller: Caller;
  readonly #seat: Seat;
  readonly #permits: Permits;
  /** By the id of the ticket. */
  readonly #holds = new Map<string, Hold>();
  #lastId = 0;
  #refusal: TablemeshError | undefined;

  constructor(node: TablemeshNode, tickets: Table<Ticket, string>, caller: Caller, seat: Seat) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#caller = caller;
    this.#seat = seat;
    this.#permits = seat.permits;
    tickets.watch(({ key, value }) => {
      const hold = this.#holds.get(key);
      if (!value) hold?.controller.abort(this.#seat.lost(hold.name));
      else if (value.token > 0) hold?.granted?.(value.token);
    });
  }

  get isIdle(): boolean {
    return this.#holds.size === 0;
  }

  /** Aborts every call, and refuses new ones. */
  close(reason: TablemeshError): void {
    this.#refusal = reason;
    for (const { controller } of [...this.#holds.values()]) controller.abort(reason);
  }

  async run<Result>(name: string, work: (context: LockContext) => Result, options: WaitOptions): Promise<Result> {
    if (this.#refusal) throw this.#refusal;
    const controller = checkedController(this.#host.log, () => hold.lease?.held);
    const hold: Hold = { id: `${this.#node.id}/${++this.#lastId}`, name, controller };
    const { signal } = controller;
    const abort = (): void =>
      controller.abort(new TablemeshError('ABORTED', 'lock was aborted.', { cause: options.signal?.reason }));
    const unlisten = options.signal && onAbort(options.signal, abort);
    let hasRun = false;
    this.#holds.set(hold.id, hold);
    try {
      const fencingToken = await this.#caller.run('lock', options, (errand) => {
        const lost = new Promise<never>((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
        return Promise.race([this.#acquire(hold, errand), lost]);
      });
      signal.throwIfAborted();
      hasRun = true;
      return await work({ signal, fencingToken });
    } finally {
      unlisten?.();
      controller.abort(new TablemeshError('ABORTED', 'The function of the lock has ended.'));
      const released = this.#release(hold);
      if (hasRun) await released;
    }
  }

  async #acquire(hold: Hold, errand: Errand): Promise<number> {
    const { waits, life, runtime, settings } = this.#host;
    const { name, id, controller } = hold;
    errand.excuse = () => this.#seat.unanswered();
    const leased = (): Lease | undefined => {
      life.checkOpen();
      const outnumbered = this.#seat.outnumbered();
      if (outnumbered) throw outnumbered;
      return life.ready && this.#permits.lease?.held ? this.#permits.lease : undefined;
    };
    const lease = await waits.until('lock', { signal: controller.signal }, inQueue('lease', leased));
    controller.signal.throwIfAborted();
    hold.lease = lease;
    hold.unwatchLease = lease.onEnd(() => controller.abort(this.#seat.lost(name)));
    if (!lease.held) throw this.#seat.lost(name);
    const granted = new Promise<number>((resolve) => {
      hold.granted = resolve;
    });
    await this.#caller.send(['enter', name, id], errand);
    errand.excuse = () =>
      new TablemeshError('TIMEOUT', `The lock ${JSON.stringify(name)} was not free in time. The function did not run.`);
    const token = await granted;
    // So that the function sees the plain writes of the last holder.
    await waits.catchUpBriefly(settings.heartbeatMs);
    while (!controller.signal.aborted) {
      const lock = await this.#permits.lock(`${RESERVED}lock/${name}/`);
      if (lock && !controller.signal.aborted) {
        hold.lock = lock;
        return lock.token ?? token;
      }
      await (lock?.release() ?? new Promise<void>((resolve) => runtime.after(RELOCK_MS, resolve)));
    }
    throw controller.signal.reason;
  }

  /** It goes on trying, but is not waited for longer than a heartbeat. */
  async #release({ id, name, lease, lock, unwatchLease }: Hold): Promise<void> {
    const { settings, waits } = this.#host;
    unwatchLease?.();
    const leave = async (): Promise<void> => {
      await lock?.release();
      const errand = { endsAt: Infinity, isOver: false, inDoubt: true };
      if (lease) await this.#caller.send(['leave', name, id], errand).catch(() => {});
      this.#holds.delete(id);
      if (this.isIdle) waits.recheck();
    };
    await new Promise<void>((resolve) => {
      // It holds the process open, as nothing else may.
      const timer = setTimeout(resolve, settings.heartbeatMs);
      leave().then(() => resolve(clearTimeout(timer)));
    });
  }
}
