import { malformed, messageOf, TablemeshError } from '../../base/error.js';
import { DURATION, NAME } from '../../base/options.js';
import { checkKey } from '../../codec/key.js';
import type { GroupHost } from '../host.js';
import { type Answer, type Batch, type Call, checkBatch, type Relay, type TransactionCounts } from './calls.js';
import type { ClientLeases } from './client-leases.js';
import { type LockQueues, type Owner, PERMITS } from './lock-queues.js';
import { RowCalls } from './row-calls.js';
import { Sessions } from './sessions.js';
import type { WriteSet } from './write-set.js';

/** Works out what each call answers, and adds its writes to the entry. */
export class Decisions {
  readonly rows: RowCalls;
  readonly sessions: Sessions;
  readonly #locks: LockQueues;
  readonly #clients: ClientLeases;

  constructor(host: GroupHost, locks: LockQueues, clients: ClientLeases, counts: TransactionCounts) {
    this.#clients = clients;
    this.#locks = locks;
    this.sessions = new Sessions(host);
    this.rows = new RowCalls(host, counts);
  }

  answer(writes: WriteSet, caller: Owner, batch: Batch): Answer[] {
    const recalled = this.sessions.recall(writes, caller.owner, batch);
    if (recalled) return recalled;
    const before = writes.writes;
    const answers = this.#decideAll(writes, caller, batch);
    // A member that its client has left may yet pass on a batch, which must not then have another outcome.
    if (writes.writes > before || caller.leaseMs) this.sessions.keep(writes, caller.owner, batch, answers);
    return answers;
  }

  #relay(writes: WriteSet, [, owner, leaseMs, given]: Relay): Answer[] {
    if (!NAME.accepts(owner) || !DURATION.accepts(leaseMs)) throw malformed("a client's batch has a bad id or lease");
    const batch = checkBatch(given);
    const client = { owner, leaseMs };
    this.#clients.renew(owner, leaseMs);
    const onlyReads = batch.calls.every((call) => !call || call[0] === 'get');
    return onlyReads ? this.#decideAll(writes, client, batch) : this.answer(writes, client, batch);
  }

  #decideAll(writes: WriteSet, caller: Owner, batch: Batch): Answer[] {
    const answers: Answer[] = [];
    for (const call of batch.calls) {
      if (writes.isFull) break;
      writes.bytes += 16;
      try {
        answers.push(call && this.#decide(writes, caller, call));
      } catch (error) {
        const failure = error instanceof TablemeshError ? error : malformed(messageOf(error));
        writes.bytes += 3 * failure.message.length;
        answers.push({ code: failure.code, message: failure.message });
      }
    }
    this.rows.endBatch();
    return answers;
  }

  #decide(writes: WriteSet, caller: Owner, call: Call): Answer {
    switch (call[0]) {
      case 'relay':
        return this.#relay(writes, call);
      case 'commit':
      case 'await':
        return this.rows.commit(writes, caller.owner, call);
      case 'pass':
        return void this.rows.turns.pass(`${caller.owner} ${call[1]}`);
      case 'seize':
      case 'enter':
      case 'leave': {
        const [op, lock, ticket, permits = 1] = call;
        if (typeof lock !== 'string' || !PERMITS.accepts(permits)) throw malformed('a lock has a bad name or limit');
        return this.#locks[op](writes, String(checkKey(lock, ticket)), { lock, ...caller, permits }) as Answer;
      }
      default:
        return this.rows.decide(writes, caller.owner, call);
    }
  }
}
