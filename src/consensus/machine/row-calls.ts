import { malformed, TablemeshError } from '../../base/error.js';
import { NAME, TTL } from '../../base/options.js';
import { seal, unseal } from '../../cluster/envelope.js';
import type { Entry, Key, Packed } from '../../codec/entry.js';
import { checkKey, describeRow } from '../../codec/key.js';
import { isEphemeral } from '../../codec/lifetime.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import { deadlineIn } from '../../tables/deadline.js';
import type { GroupHost } from '../host.js';
import {
  type Answer,
  type Change,
  type Commit,
  type Conflict,
  checkSize,
  type Lifetime,
  MAX_ROW_BYTES,
  MAX_TRANSACTION_BYTES,
  MAX_TRANSACTION_ROWS,
  NOT_YET,
  type RowCall,
  rowId,
  type Stale,
  type TransactionCounts,
  versionOf,
} from './calls.js';
import { TURN_MS, Turns } from './turns.js';
import type { WriteSet } from './write-set.js';

function checkRow(table: string, key: Key): Key {
  if (!NAME.accepts(table)) throw malformed('an atomic call has a bad name');
  return checkKey(table, key);
}

/** It goes to every node, each of which would close the link over a value that it cannot read. */
function checkValue(table: string, key: Key, value: Packed | undefined): Packed | undefined {
  return unseal(seal(checkSize(table, key, value), false));
}

/** Its node would bring its own value back after a cut, which would undo an answer. */
function checkLasting(table: string, key: Key, row: Entry | undefined): void {
  if (!row || !isEphemeral(row.deadline)) return;
  throw new TablemeshError(
    'REJECTED',
    `${describeRow(table, key)} is ephemeral, so an atomic call can only read or delete it. Nothing was changed.`,
  );
}

/** Decides the calls that read and write rows. Each checks all that it is given before it writes. */
export class RowCalls {
  readonly turns: Turns;
  readonly #host: GroupHost;
  readonly #counts: TransactionCounts;
  readonly #decoder = new ValueDecoder();
  /** The turns that a caller's calls on one row have had. They share it, to the end of their batch. */
  #used: string[] = [];

  constructor(host: GroupHost, counts: TransactionCounts) {
    this.#host = host;
    this.#counts = counts;
    this.turns = new Turns(host.runtime);
  }

  endBatch(): void {
    for (const turn of this.#used) this.turns.pass(turn);
    if (this.#used.length > 0) this.#used = [];
  }

  decide(writes: WriteSet, owner: string, call: RowCall): Answer {
    const table = call[1];
    const key = checkRow(table, call[2]);
    const row = writes.read(table, key);
    const given = (): Packed | undefined => {
      writes.bytes += checkSize(table, key, row?.value)?.length ?? 0;
      return row?.value;
    };
    const write = (value: Packed | undefined, lifetime: Lifetime, answer: Answer): Answer => {
      if (value !== undefined) checkLasting(table, key, row);
      const deadline = this.#deadlineOf(row, lifetime);
      if (!this.#hasTurn(owner, table, key)) return NOT_YET;
      writes.write(table, key, value, deadline);
      return answer;
    };
    switch (call[0]) {
      case 'get':
        return [given(), versionOf(row)];
      case 'take':
        return row && write(undefined, [Infinity, 'always'], given());
      case 'setNew':
        return !row && write(checkValue(table, key, call[3]), call[4], true);
      case 'increment': {
        const total = this.#sum(table, key, row, call[3]);
        return write(this.#host.encoder.encode(total, table), call[4], total);
      }
      default:
        throw malformed('an atomic call is of an unknown kind');
    }
  }

  commit(writes: WriteSet, owner: string, [op, number, keepMs, reads, changes]: Commit): true | Conflict {
    const { turns } = this;
    const bytes = changes.reduce((sum, [, , value]) => sum + (value?.length ?? 0), 0);
    if (Math.max(reads.length, changes.length) > MAX_TRANSACTION_ROWS || bytes > MAX_TRANSACTION_BYTES)
      throw malformed('a transaction is too large');
    const turn = `${owner} ${number}`;
    const kept = turns.isEmpty ? -1 : changes.findIndex(([table, key]) => turns.isKept(rowId(table, key), turn));
    const stale: Stale[] = [];
    let room = MAX_ROW_BYTES;
    for (const [at, [table, key, version]] of kept < 0 ? reads.entries() : []) {
      const row = writes.read(table, checkRow(table, key));
      if (version === versionOf(row)) continue;
      room -= row?.value?.length ?? 0;
      stale.push(room < 0 ? [at] : [at, [row?.value, versionOf(row)]]);
      writes.bytes += 64 + (room < 0 ? 0 : (row?.value?.length ?? 0));
    }
    if (op === 'await' || kept >= 0 || stale.length > 0) {
      if (op === 'commit') this.#counts.conflicts++;
      turns.wait(
        turn,
        [...reads, ...changes].map(([table, key]) => rowId(table, key)),
        keepMs,
      );
      return [kept, stale];
    }
    turns.pass(turn);
    this.#make(writes, changes);
    this.#counts.commits++;
    return true;
  }

  #make(writes: WriteSet, changes: readonly Change[]): void {
    const checked = changes.map(([table, given, value, lifetime]) => {
      const key = checkRow(table, given);
      const row = writes.read(table, key);
      if (value !== undefined) checkLasting(table, key, row);
      writes.checkRoom(table, changes.length);
      return [table, key, checkValue(table, key, value), this.#deadlineOf(row, lifetime)] as const;
    });
    for (const change of checked) writes.write(...change);
  }

  #hasTurn(owner: string, table: string, key: Key): boolean {
    if (this.turns.isEmpty) return true;
    const row = rowId(table, key);
    const turn = `${owner}/${row}`;
    const isKept = this.turns.isKept(row, turn);
    if (isKept) this.turns.wait(turn, [row], TURN_MS);
    else this.#used.push(turn);
    return !isKept;
  }

  #deadlineOf(row: Entry | undefined, [ttlMs, keeps]: Lifetime = [Infinity]): number {
    if (!TTL.accepts(ttlMs)) throw malformed('an atomic call has a bad lifetime');
    const isKept = row && (keeps === 'always' || (keeps === 'if set' && row.deadline !== 0));
    return isKept ? row.deadline : deadlineIn(this.#host.runtime, ttlMs);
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
