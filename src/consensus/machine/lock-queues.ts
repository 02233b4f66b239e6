import { ValueDecoder } from '../../codec/value-decoder.js';
import type { GroupHost } from '../host.js';
import { GROUP_STATE, TICKETS } from './calls.js';
import { rowsOf, type WriteSet } from './write-set.js';

/** Who makes a call. */
export interface Owner {
  /** The id of a node's run, or of a client. */
  readonly owner: string;
  /** Of a client, which is no member: how long each renewal lets it hold a lock. */
  readonly leaseMs?: number;
}

/** A row for each call of `lock` that waits or holds, so that a new leader finds the queues as they stood. */
export interface Ticket extends Owner {
  readonly lock: string;
  /** A stamp. The lowest is served first. */
  readonly place: number;
  /** It holds the lock once this is above 0. */
  readonly token: number;
}

interface Queue {
  /** More than one only after two groups have met. */
  readonly holders: Set<string>;
  readonly waiters: Set<string>;
}

/** The leader's view of the locks: who holds each, and who is next. */
export class LockQueues {
  readonly #host: GroupHost;
  readonly #decoder = new ValueDecoder();
  readonly #tickets = new Map<string, Ticket>();
  readonly #queues = new Map<string, Queue>();
  /** The locks that may be free, and have waiters. */
  readonly #unserved = new Set<string>();

  constructor(host: GroupHost) {
    this.#host = host;
  }

  get hasWork(): boolean {
    return this.#unserved.size > 0;
  }

  /** While all that was decided is applied. Rows that this leader did not write came with those of another group. */
  refresh(): void {
    const { replica } = this.#host;
    if ((replica.find('table', TICKETS)?.rows.size ?? 0) === this.#tickets.size) return;
    const tickets = rowsOf(replica, TICKETS).map(
      ([id, row]) => [String(id), { ...(this.#decoder.mutable(row) as Ticket) }] as const,
    );
    this.#tickets.clear();
    this.#queues.clear();
    for (const [id, ticket] of tickets.sort(([, one], [, other]) => one.place - other.place)) this.#add(id, ticket);
  }

  /** A waiter that was passed over may be online again. */
  reconsider(): void {
    for (const [lock, { holders }] of this.#queues) if (holders.size === 0) this.#unserved.add(lock);
  }

  enter(writes: WriteSet, id: string, lock: string, owner: Owner): void {
    if (!this.#tickets.has(id)) this.#write(writes, id, { lock, ...owner, place: this.#stamp(), token: 0 });
  }

  /** Takes the lock only if nobody holds it or waits for it. Gives its token, or 0. */
  seize(writes: WriteSet, id: string, lock: string, owner: Owner): number {
    if (!this.#queues.has(lock)) this.#write(writes, id, { lock, ...owner, place: 0, token: this.raiseToken(writes) });
    return this.#tickets.get(id)?.token ?? 0;
  }

  leave(writes: WriteSet, id: string): void {
    const ticket = this.#tickets.get(id);
    if (!ticket) return;
    writes.write(TICKETS, id, undefined, 0);
    this.#tickets.delete(id);
    const { holders, waiters } = this.#queues.get(ticket.lock) as Queue;
    holders.delete(id);
    waiters.delete(id);
    if (holders.size + waiters.size === 0) this.#queues.delete(ticket.lock);
    else this.#unserved.add(ticket.lock);
  }

  /** Removes the tickets of the owners that have lapsed, as far as the entry has room. */
  evict(writes: WriteSet, hasLapsed: (owner: Owner) => boolean): void {
    const verdicts = new Map<string, boolean>();
    for (const [id, ticket] of this.#tickets) {
      if (!verdicts.has(ticket.owner)) verdicts.set(ticket.owner, hasLapsed(ticket));
      if (verdicts.get(ticket.owner) && !writes.isFull) this.leave(writes, id);
    }
  }

  /** Gives each lock that is free to its first waiter whose node is online. */
  serve(writes: WriteSet, isOnline: (owner: Owner) => boolean): void {
    for (const lock of this.#unserved) {
      if (writes.isFull) return;
      const queue = this.#queues.get(lock);
      for (const id of queue?.holders.size === 0 ? queue.waiters : []) {
        const ticket = this.#tickets.get(id) as Ticket;
        if (!isOnline(ticket)) continue;
        this.#write(writes, id, { ...ticket, token: this.raiseToken(writes) });
        break;
      }
      this.#unserved.delete(lock);
    }
  }

  /** A recovery can lose the highest token, so the next is above the clock too. */
  raiseToken(writes: WriteSet, least = 0): number {
    const row = writes.read(GROUP_STATE, 'token')?.value;
    const token = Math.max((Number(row && this.#decoder.mutable(row)) || 0) + 1, least, this.#stamp());
    writes.write(GROUP_STATE, 'token', this.#host.encoder.encode(token, GROUP_STATE), 0);
    return token;
  }

  #stamp(): number {
    return this.#host.replica.clock.next();
  }

  #write(writes: WriteSet, id: string, ticket: Ticket): void {
    writes.write(TICKETS, id, this.#host.encoder.encode(ticket, TICKETS), 0);
    this.#add(id, ticket);
  }

  #add(id: string, ticket: Ticket): void {
    const queue = this.#queues.get(ticket.lock) ?? { holders: new Set(), waiters: new Set() };
    this.#queues.set(ticket.lock, queue);
    this.#tickets.set(id, ticket);
    queue.waiters.delete(id);
    (ticket.token > 0 ? queue.holders : queue.waiters).add(id);
    if (queue.holders.size === 0) this.#unserved.add(ticket.lock);
  }
}
