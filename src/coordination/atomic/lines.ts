import type { Table } from '../../tables/table/table.js';
import { TICKETS } from './calls.js';
import type { ArbiterRecord } from './record.js';
import type { Round } from './round.js';
import type { Term } from './term.js';

/** A row for each call of `lock` that waits or holds, so that a new arbiter finds the lines as they stood. */
export interface Ticket {
  readonly lock: string;
  /** The id of its node's run. */
  readonly owner: string;
  /** A stamp. The lowest is served first. */
  readonly place: number;
  /** It holds the lock once this is above 0. */
  readonly token: number;
}

interface Line {
  /** More than one only after two sides of a partition each had an arbiter. */
  readonly holders: Set<string>;
  readonly waiters: Set<string>;
}

/** The arbiter's view of the locks: who holds each, and who is next. */
export class Lines {
  /** Another node has changed a ticket. */
  isStale = true;
  readonly #term: Term;
  readonly #record: ArbiterRecord;
  readonly #table: Table<Ticket, string>;
  readonly #tickets = new Map<string, Ticket>();
  readonly #lines = new Map<string, Line>();
  /** The locks that may be free, and have waiters. */
  readonly #unserved = new Set<string>();

  constructor(term: Term, record: ArbiterRecord, table: Table<Ticket, string>) {
    this.#term = term;
    this.#record = record;
    this.#table = table;
  }

  get hasWork(): boolean {
    return this.isStale || this.#unserved.size > 0;
  }

  owners(): Set<string> {
    return new Set(Array.from(this.#tickets.values(), ({ owner }) => owner));
  }

  /** Between rounds. */
  refresh(): void {
    if (!this.isStale) return;
    this.isStale = false;
    this.#tickets.clear();
    this.#lines.clear();
    const tickets = [...this.#table].filter(([, ticket]) => typeof ticket?.lock === 'string');
    for (const [id, ticket] of tickets.sort(([, one], [, other]) => one.place - other.place)) this.#add(id, ticket);
  }

  /** A waiter that was passed over may be online again. */
  reconsider(): void {
    for (const [lock, { holders }] of this.#lines) if (holders.size === 0) this.#unserved.add(lock);
  }

  enter(round: Round, id: string, lock: string, owner: string): void {
    if (!this.#tickets.has(id)) this.#write(round, id, { lock, owner, place: this.#stamp(), token: 0 });
  }

  leave(round: Round, id: string): void {
    const ticket = this.#tickets.get(id);
    if (!ticket) return;
    round.write(TICKETS, id, undefined, 0);
    this.#tickets.delete(id);
    const { holders, waiters } = this.#lines.get(ticket.lock) as Line;
    holders.delete(id);
    waiters.delete(id);
    if (holders.size + waiters.size === 0) this.#lines.delete(ticket.lock);
    else this.#unserved.add(ticket.lock);
  }

  /** Removes the tickets of these nodes, as far as the round has room. */
  evict(round: Round, owners: ReadonlySet<string>): void {
    if (owners.size === 0) return;
    for (const [id, { owner }] of this.#tickets) if (owners.has(owner) && !round.isFull) this.leave(round, id);
  }

  /** Gives each lock that is free to its first waiter whose node is online. */
  serve(round: Round): void {
    for (const lock of this.#unserved) {
      if (round.isFull) return;
      const line = this.#lines.get(lock);
      for (const id of line?.holders.size === 0 ? line.waiters : []) {
        const ticket = this.#tickets.get(id) as Ticket;
        if (!this.#term.node.isOnline(ticket.owner)) continue;
        this.#record.token = Math.max(this.#record.token + 1, this.#stamp());
        this.#write(round, id, { ...ticket, token: this.#record.token });
        break;
      }
      this.#unserved.delete(lock);
    }
  }

  #stamp(): number {
    return this.#term.host.rankedRows.draft('', undefined, 0, 0).stamp;
  }

  #write(round: Round, id: string, ticket: Ticket): void {
    round.write(TICKETS, id, this.#term.host.encoder.encode(ticket, TICKETS), 0);
    this.#add(id, ticket);
  }

  #add(id: string, ticket: Ticket): void {
    const line = this.#lines.get(ticket.lock) ?? { holders: new Set(), waiters: new Set() };
    this.#lines.set(ticket.lock, line);
    this.#tickets.set(id, ticket);
    line.waiters.delete(id);
    (ticket.token > 0 ? line.holders : line.waiters).add(id);
    if (line.holders.size === 0) this.#unserved.add(ticket.lock);
  }
}
