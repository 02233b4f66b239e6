import { TablemeshError } from '../../base/error.js';
import type { Client } from '../../client/client.js';
import { clientHostOf, type NodeOrClient } from '../../client/store-options.js';
import { type Caller, callerOf } from '../../consensus/caller.js';
import { hostOf } from '../../node/host.js';
import type { Coordinator } from '../coordinator.js';
import { CoordinatorLock } from './authority.js';
import { type AtomicHost, ticketsOf } from './host.js';
import { Locks } from './locks.js';
import { relayOf } from './relay.js';
import { type Transactions, transactionsOf } from './transactions.js';

/** How long a node that closes waits for the functions of its locks, and then for its calls. */
const LOCKS_MS = 4000;
const CALLS_MS = 2000;

/** All that the `Atomic` objects of one node share, and the order in which it ends. */
export class Session {
  readonly caller: Caller;
  readonly transactions: Transactions;
  readonly locks: Locks;
  readonly host: AtomicHost;
  readonly #authority: CoordinatorLock | undefined;
  #isDraining = false;

  constructor(node: NodeOrClient, coordinator: Coordinator | undefined) {
    const client = clientHostOf(node);
    const { host, watchTicket } = client
      ? relayOf(client)
      : { host: hostOf(node) as AtomicHost, watchTicket: ticketsOf(hostOf(node)) };
    const authority = coordinator && new CoordinatorLock(host, coordinator);
    this.host = host;
    this.#authority = authority;
    this.caller = callerOf(host);
    this.transactions = transactionsOf(host);
    this.locks = new Locks(host, this.caller, watchTicket, authority);
    if (authority) {
      this.caller.excuse = () => authority.refusal;
      host.problems?.add(() => (authority.refusal ? [`coordinator: ${authority.refusal.message}`] : []));
    }
    host.group.want(authority);
    host.beforeClose.add(() => this.#drain());
    (node as Pick<Client, 'on'>).on('close', () => {
      this.locks.close(closing());
      this.caller.close(closing());
      authority?.close();
    });
  }

  get hasCoordinator(): boolean {
    return this.#authority !== undefined;
  }

  /** Throws once it takes no more calls. */
  get open(): this {
    if (this.#isDraining) throw closing();
    return this;
  }

  /** The function of a lock may still make calls as it ends. */
  async #drain(): Promise<void> {
    const { waits, life } = this.host;
    const until = (timeoutMs: number, isDone: () => boolean): Promise<unknown> =>
      waits.until('close', { timeoutMs }, () => isDone() || life.stopped || undefined).catch(() => {});
    this.locks.close(closing());
    await until(LOCKS_MS, () => this.locks.isIdle);
    this.#isDraining = true;
    await until(CALLS_MS, () => this.caller.isIdle);
    await this.#authority?.close();
  }
}

function closing(): TablemeshError {
  return new TablemeshError('CLOSED', 'The node or client is closing.');
}
