import { malformed, messageOf, TablemeshError } from '../../base/error.js';
import { DURATION, NAME, TTL } from '../../base/options.js';
import { seal, unseal } from '../../cluster/envelope.js';
import type { Entry, Key, Packed } from '../../codec/entry.js';
import { checkKey, describeRow } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { deadlineIn } from '../../tables/deadline.js';
import type { GroupHost } from '../host.js';
import { type Answer, type Batch, type Call, checkBatch, checkSize, type Reading, type Relay, rowId } from './calls.js';
import type { ClientLeases } from './client-leases.js';
import type { LockQueues, Owner } from './lock-queues.js';
import { Sessions } from './sessions.js';
import { Turns } from './turns.js';
import type { WriteSet } from './write-set.js';

function checkName(table: string): void {
  if (!NAME.accepts(table)) throw malformed('an atomic call has a bad name');
}

function versionOf(row: Entry | undefined): string {
  return row ? `${row.rankStamp} ${row.rankOrigin}` : '';
}

/** Works out what each call answers, and adds its writes to the entry. */
export class Decisions {
  readonly turns: Turns;
  readonly sessions: Sessions;
  readonly #host: GroupHost;
  readonly #locks: LockQueues;
  readonly #clients: ClientLeases;
  readonly #decoder = new ValueDecoder();

  constructor(host: GroupHost, locks: LockQueues, clients: ClientLeases) {
    this.#clients = clients;
    this.#host = host;
    this.#locks = locks;
    this.sessions = new Sessions(host);
    this.turns = new Turns(host.runtime);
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
    return answers;
  }

  #decide(writes: WriteSet, caller: Owner, call: Call): Answer {
    if (call[0] === 'relay') return this.#relay(writes, call);
    const table = call[1];
    const key = checkKey(table, call[2]);
    if (typeof table !== 'string') throw malformed('an atomic call has a bad name');
    if (call[0] === 'seize') return this.#locks.seize(writes, String(key), table, caller);
    if (call[0] === 'enter') return void this.#locks.enter(writes, String(key), table, caller);
    if (call[0] === 'leave') return void this.#locks.leave(writes, String(key));
    checkName(table);

    const row = writes.read(table, key);
    const given = (): Packed | undefined => {
      writes.bytes += checkSize(table, key, row?.value)?.length ?? 0;
      return row?.value;
    };
    const reading = (): Reading => [given(), versionOf(row)];
    const write = (value: Packed | undefined, ttlMs: number): true => {
      if (!TTL.accepts(ttlMs)) throw malformed('an atomic call has a bad lifetime');
      writes.write(table, key, value, row ? row.deadline : deadlineIn(this.#host.runtime, ttlMs));
      return true;
    };
    // It goes to every node, each of which would close the link over a value that it cannot read.
    const checked = (value: Packed | undefined): Packed | undefined =>
      unseal(seal(checkSize(table, key, value), false));
    switch (call[0]) {
      case 'get':
        return reading();
      case 'pass':
        return void this.turns.pass(rowId(table, key), caller.owner);
      case 'take': {
        const value = given();
        if (row) write(undefined, Infinity);
        return value;
      }
      case 'setNew':
        return !row && write(checked(call[3]), call[4]);
      case 'increment': {
        const total = this.#sum(table, key, row, call[3]);
        write(this.#host.encoder.encode(total, table), call[4]);
        return total;
      }
      case 'swap': {
        if (!this.turns.take(rowId(table, key), caller.owner, call[5] === versionOf(row))) return reading();
        const value = checked(call[3]);
        if (call[6]) {
          const [other, otherKey, otherValue] = call[6];
          checkName(other);
          writes.write(other, checkKey(other, otherKey), unseal(seal(otherValue, false)), 0);
        }
        return write(value, call[4]);
      }
      default:
        throw malformed('an atomic call is of an unknown kind');
    }
  }

  #sum(table: string, key: Key, row: Entry | undefined, amount: number): number {
    const before = row ? this.#decoder.mutable(row.value as Packed) : 0;
    if (typeof before === 'number' && Number.isFinite(before + amount)) return before + amount;
    const reason = typeof before === 'number' ? 'the total would not be finite' : 'it is not a number';
    throw new TablemeshError(
      'INVALID_VALUE',
      `Cannot increment ${describeRow(table, key)}: ${reason}. Nothing was changed.`,
    );
  }
}
