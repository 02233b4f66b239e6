import { TablemeshError } from '../../base/error.js';
import type { WaitOptions } from '../../base/wait.js';
import type { Key } from '../../codec/entry.js';
import { describeRow } from '../../codec/key.js';
import { type Caller, type CallerHost, callerOf, type Operation } from '../../consensus/caller.js';
import {
  type Change,
  type Commit,
  type Conflict,
  type Read,
  type Reading,
  rowId,
} from '../../consensus/machine/calls.js';
import { TURN_MS } from '../../consensus/machine/turns.js';
import { Attempt, type Peek } from './attempt.js';
import { type Place, RowQueues } from './row-queues.js';

export interface TransactionsHost extends CallerHost {
  /** The row as this node, or a client's member, has it. */
  peek(table: string, key: Key): Reading | Promise<Reading>;
}

type RowName = readonly [table: string, key: Key, ...rest: unknown[]];

/** Between two tries while it is another's turn. */
const PAUSE_MS = 1;

/** All of a node's services share one. */
export function transactionsOf(host: TransactionsHost): Transactions {
  return host.shared('transactions', () => new Transactions(host));
}

export function pause({ runtime }: CallerHost): Promise<void> {
  return new Promise((resolve) => runtime.after(PAUSE_MS, resolve));
}

export function conflict(call: string, [table, key]: RowName): TablemeshError {
  const message = `Others kept changing ${describeRow(table, key)} until ${call} timed out. It changed nothing.`;
  return new TablemeshError('VERSION_CONFLICT', message);
}

/** Runs functions here, and has the leader make their writes unless a row that they read has changed since. */
export class Transactions {
  readonly host: TransactionsHost;
  readonly caller: Caller;
  readonly queues = new RowQueues();
  #lastNumber = 0;

  constructor(host: TransactionsHost) {
    this.host = host;
    this.caller = callerOf(host);
  }

  /** `only` is the row that it will write, if that is known. Its function then runs only at its turn. */
  run<Result>(
    call: string,
    work: (attempt: Attempt) => Result | PromiseLike<Result>,
    options: WaitOptions,
    only?: RowName,
  ): Promise<Result> {
    const tries = new Tries(this, ++this.#lastNumber, call, work);
    return this.caller.run(call, options, (operation) => tries.run(operation, only)).finally(() => tries.end());
  }
}

/** One transaction, from its first run until it is made or given up. */
class Tries<Result> {
  readonly #all: Transactions;
  readonly #number: number;
  readonly #call: string;
  readonly #work: (attempt: Attempt) => Result | PromiseLike<Result>;
  /** What the leader has said of rows that this node had wrong. With no reading, it must be asked. */
  readonly #told = new Map<string, Reading | undefined>();
  #attempt: Attempt | undefined;
  #place: Place | undefined;
  #hasTurn = false;
  /** How long its function last took, and its last trip to the leader. */
  #workMs = 0;
  #tripMs = 0;
  /** With less time left than this and a few trips, it tries no more. A trip that met a stall counts as no longer. */
  #spareMs = 0;

  constructor(
    all: Transactions,
    number: number,
    call: string,
    work: (attempt: Attempt) => Result | PromiseLike<Result>,
  ) {
    this.#all = all;
    this.#number = number;
    this.#call = call;
    this.#work = work;
  }

  async run(operation: Operation, only: RowName | undefined): Promise<Result> {
    const { queues, host } = this.#all;
    this.#spareMs = Math.min(TURN_MS, (operation.endsAt - host.runtime.monotonic()) / 10);
    if (only) {
      this.#place = queues.enter([], [rowId(only[0], only[1])]);
      if (this.#place.turn) await this.#queue(operation, only);
    }
    while (!operation.isOver) {
      const attempt = new Attempt((...row) => this.#peek(operation, ...row));
      const startedAt = host.runtime.monotonic();
      let result: Result | undefined;
      this.#attempt = attempt;
      try {
        result = await this.#work(attempt);
      } catch (error) {
        attempt.failure ??= { error };
      }
      attempt.isOver = true;
      this.#workMs = host.runtime.monotonic() - startedAt;
      const { reads, failure, isTooLarge } = attempt;
      const changes = failure ? [] : [...attempt.changes.values()];
      // What threw is checked too, since it may have seen half of another's work.
      if (!isTooLarge && reads.size + changes.length > 0 && !operation.isOver) {
        if (!this.#place) {
          this.#place = queues.enter(reads.keys(), failure ? [] : attempt.changes.keys());
          const { row = '', turn } = this.#place;
          if (turn) await this.#queue(operation, reads.get(row) ?? (attempt.changes.get(row) as Change));
          if (turn && (await this.#isOutdated(reads.values()))) continue;
        }
        if (!(await this.#commit(operation, [...reads.values()], changes))) continue;
      }
      if (failure) throw failure.error;
      return result as Result;
    }
    throw new TablemeshError('ABORTED', 'Nobody waits for it.');
  }

  end(): void {
    const { caller, host } = this.#all;
    if (this.#attempt) this.#attempt.isOver = true;
    this.#place?.leave();
    if (!this.#hasTurn) return;
    const brief = { endsAt: host.runtime.monotonic() + TURN_MS, isOver: false, inDoubt: false };
    caller.send(['pass', this.#number], brief).catch(() => {});
  }

  async #queue(operation: Operation, [table, key]: RowName): Promise<void> {
    const { caller, host } = this.#all;
    operation.excuse = () => {
      const message = `${this.#call} timed out behind this process's earlier calls on ${describeRow(table, key)}. It changed nothing.`;
      return host.group.hasLeader ? new TablemeshError('VERSION_CONFLICT', message) : caller.unanswered();
    };
    await this.#place?.turn;
    operation.excuse = undefined;
  }

  #peek(operation: Operation, ...[table, key, id]: Parameters<Peek>): ReturnType<Peek> {
    const { host, caller } = this.#all;
    const told = this.#told.get(id);
    if (told) return told;
    if (host.life.ready && !this.#told.has(id)) return host.peek(table, key);
    operation.excuse ??= () => caller.unanswered();
    // Of its own, since an operation has one call at a time.
    return caller.send(['get', table, key], {
      endsAt: operation.endsAt,
      isOver: false,
      inDoubt: false,
    }) as Promise<Reading>;
  }

  async #isOutdated(reads: Iterable<Read>): Promise<boolean> {
    const { host } = this.#all;
    const isOld = async ([table, key, version]: Read): Promise<boolean> => (await host.peek(table, key))[1] !== version;
    return (await Promise.all(Array.from(reads, isOld))).includes(true);
  }

  /** Resolves to false, at its turn, if a row that it read has changed. */
  async #commit(operation: Operation, reads: readonly Read[], changes: readonly Change[]): Promise<boolean> {
    const { caller, host } = this.#all;
    for (let isWaiting = false; ; ) {
      const sentAt = host.runtime.monotonic();
      const keepMs = TURN_MS + 2 * (this.#workMs + this.#tripMs);
      // One that was under way when the time ran out could only say that it may have been made.
      const neededMs = 4 * Math.min(this.#tripMs, this.#spareMs) + this.#spareMs;
      if (this.#hasTurn && operation.endsAt - sentAt < neededMs) throw operation.excuse?.();
      const call: Commit = isWaiting
        ? ['await', this.#number, keepMs, reads, changes.map(([table, key]) => [table, key])]
        : ['commit', this.#number, keepMs, reads, changes];
      const answer = await caller.send(call, operation);
      this.#hasTurn = answer !== true;
      if (!this.#hasTurn) return true;
      const [kept, stale] = answer as Conflict;
      const row = changes[kept] ?? reads[stale[0]?.[0]];
      if (row) operation.excuse = () => conflict(this.#call, row);
      this.#tripMs = host.runtime.monotonic() - sentAt;
      for (const [at, reading] of stale) this.#told.set(rowId(reads[at][0], reads[at][1]), reading);
      if (stale.length > 0) return false;
      isWaiting = kept >= 0;
      if (isWaiting) await pause(host);
    }
  }
}
