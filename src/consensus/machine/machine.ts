import { unseal } from '../../cluster/envelope.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { GroupHost } from '../host.js';
import { type Answer, type Batch, checkBatch, type TransactionCounts } from './calls.js';
import { ClientLeases } from './client-leases.js';
import { Decisions } from './decisions.js';
import { inherit } from './inheritance.js';
import { LockQueues } from './lock-queues.js';
import { WriteSet } from './write-set.js';

/** One batch of one caller. */
export interface Request {
  readonly run: number;
  readonly id: number;
  readonly isCoordinated: boolean;
  readonly batch: Batch;
}

/** What the leader knows of the nodes that hold locks, or wait for them. */
export interface Owners {
  isOnline(run: number): boolean;
  /** Its locks may be given to others. */
  hasLapsed(run: number): boolean;
}

const runOf = (owner: string): number => Number.parseInt(owner, 36);

/** Decides atomic calls and locks against the tables, for one term. It decides only once its last entry is applied. */
export class Machine {
  /** By run. */
  readonly waiting = new Map<number, Request>();
  readonly #host: GroupHost;
  readonly #origin: number;
  readonly #owners: Owners;
  readonly #clients: ClientLeases;
  readonly #locks: LockQueues;
  readonly #decisions: Decisions;
  readonly #decoder = new ValueDecoder();
  #hasChores = true;

  /** `origin` is the group's. */
  constructor(host: GroupHost, origin: number, owners: Owners, counts: TransactionCounts) {
    this.#host = host;
    this.#origin = origin;
    this.#owners = owners;
    this.#clients = new ClientLeases(host);
    this.#locks = new LockQueues(host, ({ owner, leaseMs }) =>
      leaseMs ? this.#clients.holds(owner, leaseMs) : owners.isOnline(runOf(owner)),
    );
    this.#decisions = new Decisions(host, this.#locks, this.#clients, counts);
  }

  get hasWork(): boolean {
    for (const request of this.waiting.values()) if (this.#follows(request)) return true;
    return this.#hasChores || this.#locks.hasWork;
  }

  /** Throws unless the bytes are a batch. */
  parse(body: Buffer): Batch {
    return checkBatch(this.#decoder.mutable(unseal({ compressed: false, body }) ?? ''));
  }

  /** Leases run out, and nodes come back, with no call to tell of it. */
  tick(): void {
    this.#clients.tick();
    this.#hasChores = true;
  }

  decide(): { writes: WriteSet; answers: Map<Request, Answer[]> } {
    const writes = new WriteSet(this.#host.replica, this.#origin);
    const answers = new Map<Request, Answer[]>();
    this.#locks.refresh();
    if (this.#hasChores) this.#doChores(writes);
    this.#locks.serve(writes);
    for (const request of this.waiting.values()) {
      if (writes.isFull || !this.#follows(request) || this.#hasChores) continue;
      this.waiting.delete(request.run);
      answers.set(request, this.#decisions.answer(writes, { owner: request.run.toString(36) }, request.batch));
    }
    this.#locks.serve(writes);
    return { writes, answers };
  }

  /** A call sees the plain writes that its node made before it. */
  #follows({ batch }: Request): boolean {
    return this.#host.replica.seen.get(batch.origin) >= batch.written;
  }

  #doChores(writes: WriteSet): void {
    inherit(this.#host, writes, this.#locks);
    // What was inherited may lose to a row that is held, so it is applied before anything reads it.
    this.#hasChores = writes.writes > 0;
    if (this.#hasChores) return;
    this.#decisions.rows.turns.tidy();
    this.#decisions.sessions.sweep(writes);
    this.#locks.reconsider();
    this.#locks.evict(writes, ({ owner, leaseMs }) =>
      leaseMs ? this.#clients.hasLapsed(owner, leaseMs) : this.#owners.hasLapsed(runOf(owner)),
    );
  }
}
