import { rule, wholeNumber } from '../../base/options.js';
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

export interface LockRequest extends Owner {
  readonly lock: string;
  /** The most holders that it bears, itself included. */
  readonly permits: number;
}

export const PERMITS = rule(
  'a whole number from 1 to 1000',
  (value) => wholeNumber(1).accepts(value) && Number(value) <= 1000,
);

/** A row for each call of `lock` that waits or holds, so that a new leader finds the queues as they stood. */
export interface Ticket extends LockRequest {
  /** A stamp. The lowest is served first. */
  readonly place: number;
  /** It holds the lock once this is above 0. */
  readonly token: number;
}

interface Queue {
  readonly holders: Set<string>;
  readonly waiters: Set<string>;
}

/** The leader's view of the locks: who holds each, and who is next. */
export class LockQueues {
  readonly #host: GroupHost;
  readonly #isOnline: (owner: Owner) => boolean;
  readonly #decoder = new ValueDecoder();
  readonly #tickets = new Map<string, Ticket>();
  readonly #queues = new Map<string, Queue>();
  /** The locks that may be free, and have waiters. */
  readonly #unserved = new Set<string>();

  constructor(host: GroupHost, isOnline: (owner: Owner) => boolean) {
    this.#host = host;
    this.#isOnline = isOnline;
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
    for (const [lock, { waiters }] of this.#queues) if (waiters.size > 0) this.#unserved.add(lock);
  }

  enter(writes: WriteSet, id: string, request: LockRequest): void {
    if (!this.#tickets.has(id)) this.#write(writes, id, { ...request, place: this.#stamp(), token: 0 });
  }

  /** Takes the lock only if it has room, and nobody who is online waits for it. Gives its token, or 0. */
  seize(writes: WriteSet, id: string, request: LockRequest): number {
    if (!this.#tickets.has(id) && this.#hasRoom(request) && this.#firstWaiter(request.lock) === undefined)
      this.#write(writes, id, { ...request, place: 0, token: this.raiseToken(writes) });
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

  /** Gives each lock to its first waiters whose nodes are online, for as long as it has room for the next. */
  serve(writes: WriteSet): void {
    for (const lock of this.#unserved) {
      for (let id = this.#firstWaiter(lock); id !== undefined; id = this.#firstWaiter(lock)) {
        const ticket = this.#tickets.get(id) as Ticket;
        if (!this.#hasRoom(ticket)) break;
        if (writes.isFull) return;
        this.#write(writes, id, { ...ticket, token: this.raiseToken(writes) });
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

  #firstWaiter(lock: string): string | undefined {
    for (const id of this.#queues.get(lock)?.waiters ?? [])
      if (this.#isOnline(this.#tickets.get(id) as Ticket)) return id;
    return undefined;
  }

  /** Where callers give different limits, each one's holds. */
  #hasRoom({ lock, permits }: LockRequest): boolean {
    const holders = this.#queues.get(lock)?.holders ?? new Set<string>();
    return (
      holders.size < permits && [...holders].every((id) => holders.size < (this.#tickets.get(id) as Ticket).permits)
    );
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
    if (ticket.token === 0) this.#unserved.add(ticket.lock);
  }
}
