import { Conditions } from '../../base/conditions.js';
import { TablemeshError } from '../../base/error.js';
import type { Runtime } from '../../base/runtime.js';
import { DEFAULT_TIMEOUT_MS, wait } from '../../base/wait.js';
import type { Connection } from '../../client/connection.js';
import type { ClientHost } from '../../client/host.js';
import type { Pending } from '../../client/pending.js';
import { seal } from '../../cluster/envelope.js';
import { Lease } from '../../consensus/lease.js';
import { type Answer, type Batch, type Reading, TICKETS } from '../../consensus/machine/calls.js';
import type { Ticket } from '../../consensus/machine/lock-queues.js';
import type { Outcome } from '../../consensus/requests.js';
import type { AtomicHost, TicketListener, WatchTicket } from './host.js';

type Relayed = { readonly answers?: Answer[]; readonly refusal?: string };

/** In `downAfterMs`. A renewal is an answer, and answers wait that long for a member that is frozen. */
const LEASE = 2;
const RENEWALS_PER_LEASE = 20;
/** How long a refusal stands, before a call asks again. */
const REFUSED_MS = 50;
/** A member with no leader may be the one that is cut off. The client tries another, at most this often. */
const MOVE_MS = 5000;

/** The group, as a client has it: its member passes each batch on, and each that is answered renews its lease. */
class Relay {
  readonly id: string;
  readonly conditions = new Conditions();
  lease: Lease | undefined;
  readonly #connection: Connection;
  readonly #runtime: Runtime;
  readonly #leaseMs: number;
  /** By id. `isTaken` once the ticket is known to have been there. */
  readonly #tickets = new Map<string, { readonly listener: TicketListener; isTaken: boolean }>();
  #grants: Pending | undefined;
  #isRenewing = false;
  #isReaching = false;
  #refusal = { message: '', at: -Infinity };
  #movedAt = -Infinity;

  constructor({ connection, runtime }: ClientHost) {
    this.id = runtime.randomId().toString(36);
    this.#connection = connection;
    this.#runtime = runtime;
    this.#leaseMs = LEASE * connection.downAfterMs;
  }

  /** Asking has the client look for a member, if it has none. */
  get hasLeader(): boolean {
    if (!this.#connection.isOpen && !this.#isReaching) {
      this.#isReaching = true;
      const over = (): void => {
        this.#isReaching = false;
        this.conditions.check();
      };
      this.#connection.result('members', [], { isIdle: true }).then(over, over);
    }
    return this.#connection.isOpen;
  }

  get refuses(): boolean {
    return this.#runtime.monotonic() - this.#refusal.at < REFUSED_MS;
  }

  want(): void {}

  changed(): void {}

  noQuorum(subject: string): TablemeshError {
    const isRecent = this.#runtime.monotonic() - this.#refusal.at < MOVE_MS;
    return new TablemeshError(
      'NO_QUORUM',
      isRecent ? this.#refusal.message : `${subject}. ${this.#connection.obstacle}`,
    );
  }

  ask(body: Buffer, done: (outcome: Outcome) => void, leftMs: number): void {
    this.#send(body, Math.ceil(leftMs) || DEFAULT_TIMEOUT_MS).then(({ answers, refusal }) => {
      if (answers) done({ answers: seal(this.#connection.encoder.encode(answers, 'answers'), false).body });
      else done(refusal ? { refusal } : 'lost');
    });
  }

  readonly watchTicket: WatchTicket = (id, listener) => {
    const connection = this.#connection;
    if (!this.#grants) {
      const onEvent = ([, ticket, token]: [string, string, number | undefined]): void => this.#heard(ticket, token);
      this.#grants = connection.begin('grants', [this.id], { onEvent });
      this.#grants.reply.catch(() => {});
    }
    this.#tickets.set(id, { listener, isTaken: false });
    void this.#renew();
    return () => {
      if (!this.#tickets.delete(id) || this.#tickets.size > 0) return;
      connection.cancel(this.#grants as Pending);
      this.#grants = undefined;
    };
  };

  #heard(id: string, token: number | undefined): void {
    const ticket = this.#tickets.get(id);
    if (ticket && token !== undefined) ticket.isTaken = true;
    if (token !== 0) ticket?.listener(token);
  }

  /** Never rejects. */
  async #send(body: Buffer, timeoutMs: number): Promise<Relayed> {
    const connection = this.#connection;
    let isRepeated = false;
    const onRepeat = (): void => {
      isRepeated = true;
    };
    const args = [this.id, this.#leaseMs, body];
    const relayed = await connection
      .result<Relayed>('relay', args, { timeoutMs, isIdle: true, onRepeat })
      .catch((): Relayed => ({}));
    if (!relayed.refusal) return relayed;
    const now = this.#runtime.monotonic();
    if (connection.hasOthers && now - this.#movedAt > MOVE_MS) {
      this.#movedAt = now;
      connection.move();
    } else {
      this.#refusal = { message: relayed.refusal, at: now };
      this.conditions.check();
    }
    // An earlier member may have passed it on.
    return isRepeated ? {} : relayed;
  }

  /** It reads its tickets, since a lease from a group that lacks them holds nothing. So it also hears of a grant that it missed. */
  async #renew(): Promise<void> {
    if (this.#isRenewing) return;
    const { encoder, decoder } = this.#connection;
    const everyMs = this.#leaseMs / RENEWALS_PER_LEASE;
    for (this.#isRenewing = true; this.#tickets.size > 0; ) {
      const tickets = Array.from(this.#tickets, ([id, { isTaken }]) => ({ id, isTaken }));
      const calls = tickets.map(({ id }) => ['get', TICKETS, id] as const);
      const batch: Batch = { number: 0, origin: 0, written: 0, leftMs: this.#leaseMs, calls };
      const sentAt = this.#runtime.monotonic();
      const { answers } = await this.#send(seal(encoder.encode(batch, 'calls'), false).body, this.#leaseMs);
      for (const [at, answer] of answers?.entries() ?? []) {
        const [row] = answer as Reading;
        if (row || tickets[at].isTaken)
          this.#heard(tickets[at].id, row ? (decoder.mutable(row) as Ticket).token : undefined);
      }
      if (answers) this.#extend(sentAt + this.#leaseMs);
      await new Promise<void>((resolve) => this.#runtime.after(answers ? everyMs : REFUSED_MS / 2, resolve));
    }
    this.#isRenewing = false;
  }

  #extend(endsAt: number): void {
    const lapse = (): TablemeshError => this.noQuorum('This client has lost its lease');
    if (this.lease?.held) this.lease.extend(endsAt);
    else this.lease = new Lease(this.#runtime, endsAt, lapse, () => {});
    this.conditions.check();
  }
}

/** Lets the calls and locks of a node run in a client. */
export function relayOf(client: ClientHost): { host: AtomicHost; watchTicket: WatchTicket } {
  const { connection, runtime, log, beforeClose } = client;
  const relay = new Relay(client);
  const { conditions, id } = relay;
  const host: AtomicHost = {
    ...{ id, name: `client-${id}`, cluster: connection.setup.cluster, runtime, log, beforeClose, group: relay },
    settings: { heartbeatMs: connection.downAfterMs / 5 },
    encoder: connection.encoder,
    life: { ready: true, stopped: false, checkOpen: () => connection.checkOpen() },
    waits: {
      until: (call, options, condition) =>
        wait(call, options, (resolve, reject) => conditions.watch(condition, resolve, reject)),
      recheck: () => conditions.check(),
      catchUpBriefly: client.waits.catchUpBriefly,
    },
    async peek(table, key) {
      const { result: version, values } = await connection.call<string>('get', [table, key, true]);
      return [values[0], version];
    },
    // Its plain writes come before on its link, and its member waits for those.
    sendWrites: () => ({ origin: 0, written: 0 }),
    shared: (key, make) => client.shared(key, make),
  };
  return { host, watchTicket: relay.watchTicket };
}
