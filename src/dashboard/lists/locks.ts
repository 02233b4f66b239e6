import { nameLabel } from '../../base/labels.js';
import { TICKETS } from '../../consensus/machine/calls.js';
import type { Ticket } from '../../consensus/machine/lock-queues.js';
import { TASK_LOCKS } from '../../coordination/group-permits.js';
import { grouped } from '../grouped.js';
import { type ListDefinition, listed, named, type Owners } from './definition.js';

/** A ticket stays until a leader removes it, but counts only while its holder has a lease. */
function holdOf({ owner, leaseMs }: Ticket, owners: Owners): 'held' | 'lost' | 'unknown' {
  if (leaseMs) return owners.hasLeader ? 'held' : 'unknown';
  const vitals = owners.of(owner)?.vitals;
  return !vitals ? 'unknown' : vitals.hasLease === false ? 'lost' : 'held';
}

export const LOCKS: ListDefinition = {
  tables: [TICKETS],
  columns: ['Lock', 'State', 'Held by', 'Fencing token', 'Waiting', 'In line'],
  lines(rows: Ticket[], owners) {
    const names = (some: Ticket[]): string =>
      named(some.map(({ owner, leaseMs }) => (leaseMs ? 'a client' : (owners.of(owner)?.name ?? 'an offline member'))));
    return grouped(
      rows.filter(({ lock }) => !lock.startsWith(TASK_LOCKS)).sort((one, other) => one.place - other.place),
      ({ lock }) => lock,
    ).map(([lock, tickets]) => {
      const holders = tickets.filter(({ token }) => token > 0);
      const waiters = tickets.filter(({ token }) => token === 0);
      const permits = Math.min(...(holders.length > 0 ? holders : tickets).map((ticket) => ticket.permits));
      const holds = holders.map((ticket) => holdOf(ticket, owners));
      return [
        nameLabel(lock),
        (['lost', 'unknown', 'held'] as const).find((state) => holds.includes(state)) ?? 'waiting',
        names(holders) + (permits > 1 ? ` (${holders.length} of ${permits} permits)` : ''),
        listed(holders.map(({ token }) => String(token))),
        waiters.length.toLocaleString('en-US'),
        names(waiters),
      ];
    });
  },
};
