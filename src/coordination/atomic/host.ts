import type { Cancel } from '../../base/runtime.js';
import type { Authority } from '../../consensus/host.js';
import type { Lease } from '../../consensus/lease.js';
import { TICKETS } from '../../consensus/machine/calls.js';
import type { Ticket } from '../../consensus/machine/lock-queues.js';
import type { NodeHost } from '../../node/host.js';
import type { CoordinatorHost } from '../coordinator.js';
import type { TransactionsHost } from './transactions.js';

/** What atomic calls and locks need of a node, or of a client. */
export type AtomicHost = TransactionsHost &
  CoordinatorHost & {
    readonly life: { readonly stopped: boolean };
    readonly waits: { catchUpBriefly(patienceMs: number): Promise<void> };
    readonly group: { readonly lease: Lease | undefined; want(authority?: Authority): void; changed(): void };
    readonly beforeClose: Set<() => unknown>;
    readonly problems?: NodeHost['problems'];
  };

/** Gets a ticket's token once that is served, and `undefined` if the ticket is gone. */
export type TicketListener = (token: number | undefined) => void;

/** Follows one ticket, from before it is taken. A client renews its lease only meanwhile. */
export type WatchTicket = (id: string, listener: TicketListener) => Cancel;

export function ticketsOf({ tables }: NodeHost): WatchTicket {
  const listeners = new Map<string, TicketListener>();
  tables
    .table<Ticket, string>(TICKETS)
    .watch(({ key, value }) => value?.token === 0 || listeners.get(key)?.(value?.token));
  return (id, listener) => {
    listeners.set(id, listener);
    return () => listeners.delete(id);
  };
}
