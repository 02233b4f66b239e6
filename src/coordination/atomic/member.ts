import { TablemeshError } from '../../base/error.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Coordinator } from '../coordinator.js';
import { Caller } from './caller.js';
import { TICKETS } from './calls.js';
import type { Ticket } from './lines.js';
import { Locks } from './locks.js';
import { Seat } from './seat.js';
import { Updates } from './updates.js';

/** How long a node that closes waits for the functions of its locks, and then for its calls. */
const LOCKS_MS = 4000;
const CALLS_MS = 2000;

/** All that the `Atomic` objects of one node share, and the order in which it ends. */
export class Member {
  readonly hasCoordinator: boolean;
  readonly caller: Caller;
  readonly updates: Updates;
  readonly locks: Locks;
  readonly #host: NodeHost;

  constructor(node: TablemeshNode, coordinator: Coordinator | undefined) {
    this.#host = hostOf(node);
    this.hasCoordinator = coordinator !== undefined;
    const tickets = this.#host.tables.table<Ticket, string>(TICKETS);
    const seat = new Seat(node, coordinator, tickets, () => this.#drain());
    this.caller = new Caller(node, seat);
    this.updates = new Updates(this.caller, this.#host.runtime);
    this.locks = new Locks(node, tickets, this.caller, seat);
    node.on('close', () => this.locks.close(closing()));
  }

  /** The function of a lock may still make calls as it ends. */
  async #drain(): Promise<void> {
    const { waits, life } = this.#host;
    const until = (timeoutMs: number, isDone: () => boolean): Promise<unknown> =>
      waits.until('close', { timeoutMs }, () => isDone() || life.stopped || undefined).catch(() => {});
    this.locks.close(closing());
    await until(LOCKS_MS, () => this.locks.isIdle);
    this.caller.refusal = closing();
    await until(CALLS_MS, () => this.caller.isIdle);
  }
}

function closing(): TablemeshError {
  return new TablemeshError('CLOSED', 'The node is closing.');
}
