import type { Cancel } from '../../base/runtime.js';
import type { Table } from '../../tables/table/table.js';
import { type Answer, type Batch, type Reply, TICKETS } from './calls.js';
import { Decisions } from './decisions.js';
import { Lines, type Ticket } from './lines.js';
import { ArbiterRecord, encodeEffects } from './record.js';
import { Round } from './round.js';
import { type Term, TermOver } from './term.js';
import { inherit, vouch } from './witnesses.js';

interface Request {
  readonly batch: Batch;
  resolve(reply: Reply | undefined): void;
  reject(error: unknown): void;
}

/** Between two looks at the record, the turns and the holders of locks, while there are any. */
const CHORES_MS = 200;
const LONE_BYTES = 4096;

/** Decides atomic calls, for one term. Those that come while a round waits for its acknowledgements share the next. */
export class Arbiter {
  /** Of the term. 0 until it takes calls. */
  number = 0;
  /** Too few nodes remember what earlier arbiters answered. */
  lacksWitnesses = false;
  readonly #term: Term;
  readonly #tickets: Table<Ticket, string>;
  readonly #standing: () => ReadonlySet<string>;
  readonly #record: ArbiterRecord;
  readonly #lines: Lines;
  readonly #decisions: Decisions;
  /** By caller. */
  readonly #waiting = new Map<string, Request>();
  /** Those of the round that is under way. */
  #decided = new Map<Request, Answer[]>();
  /** The nodes whose tickets are to go. */
  #gone = new Set<string>();
  #cancelChores: Cancel | undefined;
  #isIdle = false;
  #mayEmpty = false;

  /** `standing` gives the runs whose leases may still hold. */
  constructor(term: Term, tickets: Table<Ticket, string>, standing: () => ReadonlySet<string>) {
    this.#term = term;
    this.#tickets = tickets;
    this.#standing = standing;
    this.#record = new ArbiterRecord(term);
    this.#lines = new Lines(term, this.#record, tickets);
    this.#decisions = new Decisions(term.host, this.#lines);
  }

  /** Resolves when the term is over. */
  async run(): Promise<void> {
    const { node, host } = this.#term;
    const joined = (): unknown => this.number !== 0 && vouch(node);
    const unwatch = this.#tickets.watch(({ local }) => {
      if (local) return;
      this.#lines.isStale = true;
      host.waits.recheck();
    });
    node.on('nodeup', joined);
    try {
      await this.#takeOver();
      await this.#serve();
    } catch (error) {
      if (!(error instanceof TermOver || host.life.closing)) throw error;
    } finally {
      this.number = 0;
      unwatch();
      node.off('nodeup', joined);
      this.#cancelChores?.();
      for (const { resolve } of this.#waiting.values()) resolve(undefined);
      for (const { reject } of this.#decided.keys()) reject(new TermOver());
    }
  }

  receive(batch: Batch): Promise<Reply | undefined> | undefined {
    if (this.number === 0 || batch.term !== this.number) return undefined;
    return new Promise((resolve, reject) => {
      this.#waiting.get(batch.caller)?.resolve(undefined);
      this.#waiting.set(batch.caller, { batch, resolve, reject });
      this.#term.host.waits.recheck();
    });
  }

  async #takeOver(): Promise<void> {
    const term = this.#term;
    const { node, host } = term;
    for (let tries = 0; !(await inherit(term, () => this.#record.exists)); tries++) {
      if (tries === 0) continue;
      this.lacksWitnesses = true;
      await term.awaiting(new Promise<void>((resolve) => host.runtime.after(CHORES_MS, resolve)));
    }
    this.lacksWitnesses = false;
    await term.awaiting(vouch(node));
    await this.#record.begin();
    this.number = this.#record.number;
    host.waits.recheck();
    // For a node that came meanwhile.
    void vouch(node);
  }

  async #serve(): Promise<never> {
    const { rankedRows } = this.#term.host;
    for (;;) {
      if (!this.#hasWork()) await this.#term.until(() => this.#hasWork() || this.#mayEmpty);
      this.#mayEmpty = false;
      if (!this.#hasWork()) {
        await this.#record.empty();
        continue;
      }
      this.#isIdle = false;
      const round = this.#decide();
      const before = rankedRows.progress;
      const made = await this.#record.commit(round.effects);
      // A lone call takes its writes back with its answer, and they leave for the others with the next round.
      const isLone =
        this.#decided.size === 1 &&
        made.length > 0 &&
        !made.some(({ table }) => table === TICKETS) &&
        round.bytes < LONE_BYTES;
      const writes = isLone ? { after: before, records: encodeEffects(made) } : { after: rankedRows.progress };
      for (const [{ resolve }, answers] of this.#decided) resolve({ answers, ...writes });
      if (isLone) rankedRows.linger();
      else if (!this.#hasWork()) rankedRows.send();
      this.#decided = new Map();
      this.#cancelChores ??= this.#choresSoon();
    }
  }

  #hasWork(): boolean {
    for (const { batch } of this.#waiting.values()) if (this.#term.host.rankedRows.covers(batch.after)) return true;
    return this.#lines.hasWork || this.#gone.size > 0;
  }

  #decide(): Round {
    const { host } = this.#term;
    const round = new Round(host);
    this.#lines.refresh();
    this.#lines.serve(round);
    const standing = this.#gone.size > 0 ? this.#standing() : undefined;
    this.#lines.evict(round, new Set([...this.#gone].filter((owner) => !standing?.has(owner))));
    this.#gone.clear();
    for (const [caller, request] of this.#waiting) {
      if (round.isFull || !host.rankedRows.covers(request.batch.after)) continue;
      this.#waiting.delete(caller);
      this.#decided.set(request, []);
      this.#decided.set(request, this.#decisions.answer(round, request.batch));
    }
    this.#lines.serve(round);
    return round;
  }

  #choresSoon(): Cancel {
    const { runtime, log } = this.#term.host;
    return runtime.after(CHORES_MS, () => log.guard('The arbiter', () => this.#chores()));
  }

  async #chores(): Promise<void> {
    const { node, host } = this.#term;
    const standing = this.#standing();
    const gone = [...this.#lines.owners()].filter((owner) => !standing.has(owner));
    this.#mayEmpty = this.#isIdle && !this.#record.isEmpty;
    this.#isIdle = true;
    this.#decisions.turns.tidy();
    this.#lines.reconsider();
    host.waits.recheck();
    // A node that this one cannot reach may have pulsed through the others.
    const evict = (): void => {
      this.#gone = new Set(gone);
    };
    if (gone.length > 0) await node.catchUp().then(evict, () => {});
    const hasMore = this.#lines.owners().size > 0 || !this.#record.isEmpty;
    this.#cancelChores = hasMore && this.number !== 0 ? this.#choresSoon() : undefined;
    host.waits.recheck();
  }
}
