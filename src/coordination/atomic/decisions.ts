import { malformed, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import { NAME, TTL } from '../../base/options.js';
import { seal, unseal } from '../../cluster/envelope.js';
import type { Entry, Key, Packed } from '../../codec/entry.js';
import { checkKey, describeRow } from '../../codec/key.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { NodeHost } from '../../node/host.js';
import { deadlineIn } from '../../tables/deadline.js';
import { type Answer, type Batch, type Call, checkSize, type Reading, rowId } from './calls.js';
import type { Lines } from './lines.js';
import type { Round } from './round.js';
import { Turns } from './turns.js';

/** By caller, the answers to its last batch that changed something, for when it sends that again. */
const RECEIPTS = `${RESERVED_LIVE}receipts`;
/** A receipt outlasts its caller's patience by this much. */
const RECEIPT_MS = 60_000;

function versionOf(row: Entry | undefined): string {
  return row ? `${row.rankStamp} ${row.rankOrigin}` : '';
}

/** Works out what each call answers, and adds its writes to the round. */
export class Decisions {
  readonly turns: Turns;
  readonly #host: NodeHost;
  readonly #lines: Lines;
  readonly #decoder = new ValueDecoder();

  constructor(host: NodeHost, lines: Lines) {
    this.#host = host;
    this.#lines = lines;
    this.turns = new Turns(host.runtime);
  }

  answer(round: Round, { caller, number, leftMs, calls }: Batch): Answer[] {
    const { encoder, runtime } = this.#host;
    const receipt = round.read(RECEIPTS, caller)?.value;
    const [lastNumber, lastAnswers] = receipt ? (this.#decoder.mutable(receipt) as [number, Answer[]]) : [0, []];
    if (number <= lastNumber) return number === lastNumber ? lastAnswers : [];
    const { writes } = round;
    const answers: Answer[] = [];
    for (const call of calls) {
      if (round.isFull) break;
      round.bytes += 16;
      try {
        answers.push(call && this.#decide(round, caller, call));
      } catch (error) {
        const failure = error instanceof TablemeshError ? error : malformed(messageOf(error));
        round.bytes += 3 * failure.message.length;
        answers.push({ code: failure.code, message: failure.message });
      }
    }
    if (round.writes > writes)
      round.write(
        RECEIPTS,
        caller,
        encoder.encode([number, answers], RECEIPTS),
        deadlineIn(runtime, leftMs + RECEIPT_MS),
      );
    return answers;
  }

  #decide(round: Round, caller: string, call: Call): Answer {
    const table = call[1];
    if (!NAME.accepts(table)) throw malformed('an atomic call has a bad name');
    const key = checkKey(table, call[2]);
    if (call[0] === 'enter') return void this.#lines.enter(round, String(key), table, caller);
    if (call[0] === 'leave') return void this.#lines.leave(round, String(key));

    const row = round.read(table, key);
    const given = (): Packed | undefined => {
      round.bytes += checkSize(table, key, row?.value)?.length ?? 0;
      return row?.value;
    };
    const reading = (): Reading => [given(), versionOf(row)];
    const write = (value: Packed | undefined, ttlMs: number): true => {
      if (!TTL.accepts(ttlMs)) throw malformed('an atomic call has a bad lifetime');
      round.write(table, key, value, row ? row.deadline : deadlineIn(this.#host.runtime, ttlMs));
      return true;
    };
    // It goes to every node, each of which would close the link over a value that it cannot read.
    const checked = (value: Packed | undefined): Packed | undefined =>
      unseal(seal(checkSize(table, key, value), false));
    switch (call[0]) {
      case 'get':
        return reading();
      case 'pass':
        return void this.turns.pass(rowId(table, key), caller);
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
      case 'swap':
        return this.turns.take(rowId(table, key), caller, call[5] === versionOf(row))
          ? write(checked(call[3]), call[4])
          : reading();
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
