import { TablemeshError } from '../../base/error.js';
import type { WaitOptions } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Coordinator } from '../coordination/coordinator.js';
import { Caller, type Errand } from './caller.js';
import { TICKETS } from './calls.js';
import type { Ticket } from './lines.js';
import { type LockContext, Locks } from './locks.js';
import { Seat } from './seat.js';

/** How long a node that closes waits for the functions of its locks, and then for its calls. */
const LOCKS_MS = 4000;
const CALLS_MS = 2000;

/** All that the `Atomic` objects of one node share, and the order in which it ends. */
export class Member {
  readonly hasCoordinator: boolean;
  readonly caller: Caller;
  /** By row, the last `update` of this node. They take turns, or each would run again for every other. */
  readonly updates = new Map<string, Promise<unknown>>();
  readonly #host: NodeHost;
  readonly #seat: Seat;
  readonly #locks: Locks;
  #state: 'open' | 'ending locks' | 'ending calls' = 'open';
  #calls = 0;

  constructor(node: TablemeshNode, coordinator: Coordinator | undefined) {
    this.#host = hostOf(node);
    this.hasCoordinator = coordinator !== undefined;
    const tickets = this.#host.tables.table<Ticket, string>(TICKETS);
    this.#seat = new Seat(node, coordinator, tickets, () => this.#drain());
    this.caller = new Caller(node, this.#seat);
    this.#locks = new Locks(node, tickets, this.caller, this.#seat);
    node.on('close', () => this.#locks.abortAll(closing()));
  }

  async call<Result>(name: string, options: WaitOptions, work: (errand: Errand) => Promise<Result>): Promise<Result> {
    if (this.#state === 'ending calls') throw closing();
    this.#calls++;
    try {
      return await this.caller.run(name, options, work);
    } finally {
      if (--this.#calls === 0 && this.#state !== 'open') this.#host.waits.recheck();
    }
  }

  lock<Result>(name: string, work: (context: LockContext) => Result, options: WaitOptions): Promise<Result> {
    if (this.#state !== 'open') throw closing();
    return this.#locks.run(name, work, options);
  }

  /** The function of a lock may still make calls as it ends. */
  async #drain(): Promise<void> {
    const { waits, life } = this.#host;
    const until = (timeoutMs: number, isDone: () => boolean): Promise<unknown> =>
      waits.until('close', { timeoutMs }, String, () => isDone() || life.stopped || undefined).catch(() => {});
    this.#state = 'ending locks';
    this.#locks.abortAll(closing());
    await until(LOCKS_MS, () => this.#locks.isIdle);
    this.#state = 'ending calls';
    await until(CALLS_MS, () => this.#calls === 0);
  }
}

function closing(): TablemeshError {
  return new TablemeshError('CLOSED', 'The node is closing.');
}
