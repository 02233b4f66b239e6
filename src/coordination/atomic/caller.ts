import { TablemeshError } from '../../base/error.js';
import { DEFAULT_TIMEOUT_MS, type WaitOptions, wait } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Owner } from '../../services/live-rows.js';
import {
  type Answer,
  type Batch,
  CALL_BYTES,
  CALLS_TOPIC,
  type Call,
  FULL_BYTES,
  isFailure,
  type Reply,
  TERM_TOPIC,
} from './calls.js';
import type { Seat } from './seat.js';

/** One call of a user, which may take several of the arbiter's. */
export interface Errand {
  /** By the monotonic clock. */
  readonly endsAt: number;
  /** Its user has been answered, so nothing more may be sent for it. */
  isOver: boolean;
  /** An arbiter may have made a change for it. */
  inDoubt: boolean;
  /** What to reject with if its time runs out while it is not in doubt. */
  excuse?(): TablemeshError;
  pending?: Pending;
}

interface Pending {
  readonly call: Call;
  readonly errand: Errand;
  resolve(answer: Answer): void;
  reject(error: unknown): void;
}

const MAX_WAITING = 100_000;
const RETRY_MS = 10;

function sizeOf([, , key, value]: Call): number {
  return CALL_BYTES + 3 * String(key).length + (typeof value === 'string' ? value.length : 0);
}

/** Takes this node's calls to the arbiter, a batch at a time, and to the next arbiter if that one goes. */
export class Caller {
  /** For every further errand. */
  refusal: TablemeshError | undefined;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #seat: Seat;
  #queue = new Set<Pending>();
  /** The batch that is under way. A call whose user has given up keeps its place. */
  #batch: Pending[] = [];
  #number = 0;
  #arbiter: (Owner & { readonly term: number }) | undefined;
  #isSending = false;
  #errands = 0;

  constructor(node: TablemeshNode, seat: Seat) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#seat = seat;
  }

  get isIdle(): boolean {
    return this.#errands === 0;
  }

  /** Bounds `work` by the options, and has a rejection say whether anything may have changed. */
  async run<Result>(
    name: string,
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: WaitOptions,
    work: (errand: Errand) => Promise<Result>,
  ): Promise<Result> {
    if (this.refusal) throw this.refusal;
    const errand: Errand = { endsAt: this.#host.runtime.monotonic() + timeoutMs, isOver: false, inDoubt: false };
    let excuse: TablemeshError | undefined;
    const advice = (): string => {
      if (errand.inDoubt) return 'It may have taken effect.';
      excuse = errand.excuse?.() ?? (errand.pending && this.#seat.unanswered());
      return 'Nothing was changed.';
    };
    this.#errands++;
    try {
      return await wait<Result>(
        name,
        { timeoutMs, signal },
        (resolve, reject) => {
          work(errand).then(resolve, reject);
          return () => this.#end(errand);
        },
        advice,
      );
    } catch (error) {
      throw excuse ?? error;
    } finally {
      if (--this.#errands === 0 && this.refusal) this.#host.waits.recheck();
    }
  }

  /** It never settles once the errand is over. */
  send(call: Call, errand: Errand): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (errand.isOver) return;
      this.#host.life.checkOpen();
      const outnumbered = !errand.inDoubt && this.#seat.outnumbered();
      if (outnumbered) throw outnumbered;
      if (this.#queue.size >= MAX_WAITING && !errand.inDoubt)
        throw new TablemeshError('LIMIT_EXCEEDED', 'Too many atomic calls wait. Await some before you make more.');
      errand.pending = { call, errand, resolve, reject };
      this.#queue.add(errand.pending);
      if (this.#isSending) return;
      this.#isSending = true;
      this.#sendSoon();
    });
  }

  #end(errand: Errand): void {
    errand.isOver = true;
    if (errand.pending) this.#queue.delete(errand.pending);
  }

  /** At the end of the turn, so that the callers who were just answered share the next batch. */
  #sendSoon(): void {
    this.#host.runtime.defer(async () => {
      await this.#sendBatch().catch((error) => this.#refuse(error, () => true));
      this.#batch = [];
      this.#isSending = this.#queue.size > 0;
      if (this.#isSending) this.#sendSoon();
    });
  }

  async #sendBatch(): Promise<void> {
    const { runtime, life } = this.#host;
    let bytes = 0;
    for (const pending of this.#queue) {
      if (bytes >= FULL_BYTES) break;
      bytes += sizeOf(pending.call);
      this.#batch.push(pending);
      this.#queue.delete(pending);
    }
    this.#number++;
    for (let tries = 0; this.#batch.some((pending) => this.#isWanted(pending)); tries++) {
      if (tries > 1) await new Promise<void>((resolve) => runtime.after(RETRY_MS, resolve));
      life.checkOpen();
      if (!this.#arbiter || !this.#node.isOnline(this.#arbiter.nodeId)) this.#arbiter = await this.#find();
      const answers = this.#arbiter && (await this.#ask(this.#arbiter));
      if (answers) return this.#deliver(answers);
      this.#arbiter = undefined;
    }
  }

  /** By the clock too, since the timers of a process that was frozen may not have run yet. */
  #isWanted(pending: Pending): boolean {
    const { errand } = pending;
    return errand.pending === pending && !errand.isOver && errand.endsAt > this.#host.runtime.monotonic();
  }

  async #find(): Promise<(Owner & { readonly term: number }) | undefined> {
    const { waits, life } = this.#host;
    const { holder } = await waits.until('An atomic call', {}, () => {
      life.checkOpen();
      const outnumbered = this.#seat.outnumbered();
      if (outnumbered) this.#refuse(outnumbered, ({ inDoubt }) => !inDoubt);
      if (!this.#batch.some((pending) => this.#isWanted(pending))) return { holder: undefined };
      const holder = life.ready && !outnumbered ? this.#seat.holder() : undefined;
      return holder && { holder };
    });
    if (!holder) return undefined;
    const term = await this.#node.channels.request(holder.node, TERM_TOPIC).catch(() => 0);
    // What earlier arbiters wrote must show here too, before any answer that builds on it.
    if (!term || !(await this.#host.rankedRows.catchUpWith(holder.node))) return undefined;
    return { node: holder.node, nodeId: holder.nodeId, term: term as number };
  }

  /** Gives `undefined` if the batch has to be sent again. */
  async #ask({ node, nodeId, term }: Owner & { readonly term: number }): Promise<readonly Answer[] | undefined> {
    const { rankedRows, runtime, waits } = this.#host;
    if (!this.#node.isOnline(nodeId)) return undefined;
    const now = runtime.monotonic();
    const newlyInDoubt: Errand[] = [];
    let leftMs = 0;
    const calls = this.#batch.map((pending) => {
      const { call, errand } = pending;
      if (!this.#isWanted(pending)) return undefined;
      if (errand.endsAt !== Infinity) leftMs = Math.max(leftMs, errand.endsAt - now);
      if (!errand.inDoubt && call[0] !== 'get' && call[0] !== 'enter') newlyInDoubt.push(errand);
      return call;
    });
    for (const errand of newlyInDoubt) errand.inDoubt = true;
    const batch: Batch = {
      term,
      caller: this.#node.id,
      number: this.#number,
      after: rankedRows.progress,
      leftMs,
      calls,
    };
    rankedRows.send();
    try {
      const reply = await this.#node.channels.request<Reply | undefined>(node, CALLS_TOPIC, batch, {
        channel: 'data',
      });
      if (!reply) {
        for (const errand of newlyInDoubt) errand.inDoubt = false;
        return undefined;
      }
      if (reply.records) rankedRows.receive(reply.records);
      const shows = (): boolean => rankedRows.covers(reply.after);
      const isLost = (): boolean => !this.#node.isOnline(nodeId) || this.#host.life.stopped;
      if (!shows()) await waits.until('An atomic call', {}, () => shows() || isLost() || undefined);
      return shows() ? reply.answers : undefined;
    } catch {
      return undefined;
    }
  }

  #deliver(answers: readonly Answer[]): void {
    const unmade: Pending[] = [];
    for (const [at, pending] of this.#batch.entries()) {
      const { errand, resolve, reject } = pending;
      if (!this.#isWanted(pending)) continue;
      const answer = answers[at];
      if (errand.endsAt !== Infinity) errand.inDoubt = false;
      if (at >= answers.length) {
        unmade.push(pending);
        continue;
      }
      errand.pending = undefined;
      if (isFailure(answer)) reject(new TablemeshError(answer.code, answer.message));
      else resolve(answer);
    }
    if (unmade.length > 0) this.#queue = new Set([...unmade, ...this.#queue]);
  }

  #refuse(error: unknown, applies: (errand: Errand) => boolean): void {
    for (const pending of [...this.#batch, ...this.#queue]) {
      if (pending.errand.pending !== pending || !applies(pending.errand)) continue;
      pending.errand.pending = undefined;
      this.#queue.delete(pending);
      pending.reject(error);
    }
  }
}
