import type { TablemeshError } from '../base/error.js';
import { RESERVED } from '../base/limits.js';
import { type Caller, callerOf } from '../consensus/caller.js';
import type { Lease } from '../consensus/lease.js';
import type { NodeHost } from '../node/host.js';
import type { Lock, Permits } from './coordinator.js';

/** The names of the locks that tasks hold begin with this. */
export const TASK_LOCKS = `${RESERVED}task/`;

/** Without a coordinator: the node's lease from the group's leader, and a lock of the group for each key. */
export class GroupPermits implements Permits {
  readonly #host: NodeHost;
  readonly #caller: Caller;

  constructor(host: NodeHost, changed: () => void) {
    this.#host = host;
    this.#caller = callerOf(host);
    host.group.leaseWatchers.add(changed);
    host.group.want();
  }

  get lease(): Lease | undefined {
    return this.#host.group.lease;
  }

  get refusal(): TablemeshError | undefined {
    const { group } = this.#host;
    const isOverdue = this.lease ? !this.lease.held : group.refuses;
    return isOverdue ? group.noQuorum('No singleton or partition runs here') : undefined;
  }

  async lock(key: string): Promise<Lock | undefined> {
    const name = TASK_LOCKS + key;
    const ticket = this.#caller.ticket();
    const token = await this.#caller.insist(['seize', name, ticket]);
    return token ? { token: token as number, release: () => this.#caller.release(name, ticket) } : undefined;
  }

  async close(): Promise<void> {}
}
