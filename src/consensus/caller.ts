import type { Condition } from '../base/conditions.js';
import { TablemeshError } from '../base/error.js';
import type { Runtime } from '../base/runtime.js';
import type { Settings } from '../base/settings.js';
import { DEFAULT_TIMEOUT_MS, type WaitOptions, wait } from '../base/wait.js';
import { seal, unseal } from '../cluster/envelope.js';
import { ValueDecoder } from '../codec/value-decoder.js';
import type { ValueEncoder } from '../codec/value-encoder.js';
import { type Answer, type Batch, type Call, FULL_BYTES, isFailure, mayChange, sizeOf } from './machine/calls.js';
import type { Outcome } from './requests.js';

/** What a caller needs of a node, or of a client. */
export interface CallerHost {
  readonly id: string;
  readonly runtime: Runtime;
  readonly settings: Pick<Settings, 'heartbeatMs'>;
  readonly encoder: ValueEncoder;
  readonly life: { readonly ready: boolean; checkOpen(): void };
  readonly waits: {
    until<Result>(call: string, options: WaitOptions, condition: Condition<Result>): Promise<Result>;
    recheck(): void;
  };
  readonly group: {
    readonly hasLeader: boolean;
    readonly refuses: boolean;
    /** `leftMs` is the batch's. */
    ask(body: Buffer, done: (outcome: Outcome) => void, leftMs: number): void;
    noQuorum(subject: string, given?: string): TablemeshError;
  };
  /** Sends the plain writes so far, and gives their origin and the stamp of the last. */
  sendWrites(): { origin: number; written: number };
  /** Makes `make`'s result once for each key, so that all objects of one service share their state. */
  shared<State>(key: string, make: () => State): State;
}

/** One call of a user, which may take several of the leader's. */
export interface Operation {
  /** By the monotonic clock. */
  readonly endsAt: number;
  /** Its user has been answered, so nothing more may be sent for it. */
  isOver: boolean;
  /** A leader may have made a change for it. */
  inDoubt: boolean;
  /** What to reject with if its time runs out while it is not in doubt. */
  excuse?(): TablemeshError;
  pending?: Pending;
}

interface Pending {
  readonly call: Call;
  readonly operation: Operation;
  resolve(answer: Answer): void;
  reject(error: unknown): void;
}

const MAX_WAITING = 100_000;
const RETRY_MS = 5;
const MAX_RETRY_MS = 100;

/** All of a node's services share one. */
export function callerOf(host: CallerHost): Caller {
  return host.shared('caller', () => new Caller(host));
}

/** Takes this node's calls to the leader, a batch at a time, and to the next leader if that one goes. */
export class Caller {
  /** For a call that no leader took, if there is a better reason than the group's. */
  excuse: (() => TablemeshError | undefined) | undefined;
  readonly #host: CallerHost;
  readonly #decoder = new ValueDecoder();
  #queue = new Set<Pending>();
  /** The batch that is under way. A call whose user has given up keeps its place. */
  #batch: Pending[] = [];
  #number = 0;
  /** Why the leader last refused it. */
  #refused = '';
  #lastTicket = 0;
  #isSending = false;
  /** Fails each operation that is under way. */
  readonly #operations = new Set<(error: unknown) => void>();

  constructor(host: CallerHost) {
    this.#host = host;
  }

  get isIdle(): boolean {
    return this.#operations.size === 0;
  }

  /** Bounds `work` by the options, and has a rejection say whether anything may have changed. */
  async run<Result>(
    name: string,
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: WaitOptions,
    work: (operation: Operation) => Promise<Result>,
  ): Promise<Result> {
    const operation: Operation = { endsAt: this.#host.runtime.monotonic() + timeoutMs, isOver: false, inDoubt: false };
    let excuse: TablemeshError | undefined;
    const advice = (): string => {
      if (operation.inDoubt) return 'It may have taken effect.';
      excuse = operation.excuse?.() ?? (operation.pending && this.unanswered());
      return 'Nothing was changed.';
    };
    try {
      return await wait<Result>(
        name,
        { timeoutMs, signal },
        (resolve, reject) => {
          this.#operations.add(reject);
          work(operation).then(resolve, reject);
          return () => {
            this.#operations.delete(reject);
            this.#end(operation);
          };
        },
        advice,
      );
    } catch (error) {
      throw excuse ?? error;
    } finally {
      if (this.isIdle) this.#host.waits.recheck();
    }
  }

  /** Also ends those that wait for a user's function, which may never return. */
  close(error: TablemeshError): void {
    for (const fail of this.#operations) fail(error);
  }

  /** It never settles once the operation is over. */
  send(call: Call, operation: Operation): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (operation.isOver) return;
      this.#host.life.checkOpen();
      if (!operation.inDoubt && this.#host.group.refuses) throw this.unanswered();
      if (this.#queue.size >= MAX_WAITING && !operation.inDoubt)
        throw new TablemeshError('LIMIT_EXCEEDED', 'Too many atomic calls wait. Await some before you make more.');
      operation.pending = { call, operation, resolve, reject };
      this.#queue.add(operation.pending);
      if (this.#isSending) return;
      this.#isSending = true;
      this.#sendSoon();
    });
  }

  /** For a call that no leader took. */
  unanswered(): TablemeshError {
    return this.excuse?.() ?? this.#host.group.noQuorum('The call changed nothing', this.#refused);
  }

  /** Names one call of a lock. */
  ticket(): string {
    return `${this.#host.id}/${++this.#lastTicket}`;
  }

  /** For a call that may be made twice. It is sent until it is answered, and gives nothing if the node closes first. */
  insist(call: Call): Promise<Answer> {
    return this.send(call, { endsAt: Infinity, isOver: false, inDoubt: true }).catch(() => undefined);
  }

  /** It goes on trying, but is not waited for longer than a heartbeat. */
  release(lock: string, ticket: string, first?: Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      // It holds the process open, as nothing else may.
      const timer = setTimeout(resolve, this.#host.settings.heartbeatMs);
      const leave = (): Promise<unknown> => this.insist(['leave', lock, ticket]);
      (first ? first.then(leave) : leave()).then(() => resolve(clearTimeout(timer)));
    });
  }

  #end(operation: Operation): void {
    operation.isOver = true;
    if (operation.pending) this.#queue.delete(operation.pending);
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
    const { runtime, life, group } = this.#host;
    let bytes = 0;
    for (const pending of this.#queue) {
      if (bytes >= FULL_BYTES) break;
      bytes += sizeOf(pending.call);
      this.#batch.push(pending);
      this.#queue.delete(pending);
    }
    this.#number++;
    for (let tries = 0; this.#batch.some((pending) => this.#isWanted(pending)); tries++) {
      if (tries > 1)
        await new Promise<void>((resolve) => runtime.after(Math.min(RETRY_MS * tries, MAX_RETRY_MS), resolve));
      life.checkOpen();
      if (!life.ready || !group.hasLeader || group.refuses) await this.#untilLed();
      const answers = life.ready && group.hasLeader ? await this.#ask() : undefined;
      if (answers) return this.#deliver(answers);
    }
  }

  /** By the clock too, since the timers of a process that was frozen may not have run yet. */
  #isWanted(pending: Pending): boolean {
    const { operation } = pending;
    return operation.pending === pending && !operation.isOver && operation.endsAt > this.#host.runtime.monotonic();
  }

  async #untilLed(): Promise<void> {
    const { waits, life, group } = this.#host;
    await waits.until('An atomic call', {}, () => {
      life.checkOpen();
      if (group.refuses) this.#refuse(this.unanswered(), ({ inDoubt }) => !inDoubt);
      return (life.ready && group.hasLeader) || !this.#batch.some((pending) => this.#isWanted(pending)) || undefined;
    });
  }

  /** Gives `undefined` if the batch has to be sent again. */
  async #ask(): Promise<readonly Answer[] | undefined> {
    const { group, runtime, encoder } = this.#host;
    const now = runtime.monotonic();
    const newlyInDoubt: Operation[] = [];
    let leftMs = 0;
    const calls = this.#batch.map((pending) => {
      const { call, operation } = pending;
      if (!this.#isWanted(pending)) return undefined;
      if (operation.endsAt !== Infinity) leftMs = Math.max(leftMs, operation.endsAt - now);
      if (!operation.inDoubt && mayChange(call)) newlyInDoubt.push(operation);
      return call;
    });
    if (!calls.some(Boolean)) return undefined;
    for (const operation of newlyInDoubt) operation.inDoubt = true;
    const batch: Batch = { number: this.#number, ...this.#host.sendWrites(), leftMs, calls };
    const { body } = seal(encoder.encode(batch, 'calls'), false);
    const outcome = await new Promise<Outcome>((resolve) => group.ask(body, resolve, leftMs));
    this.#refused = outcome !== 'lost' && 'refusal' in outcome ? outcome.refusal : '';
    if (outcome === 'lost') return undefined;
    if ('answers' in outcome)
      return this.#decoder.mutable(unseal({ compressed: false, body: outcome.answers }) ?? '') as Answer[];
    for (const operation of newlyInDoubt) operation.inDoubt = false;
    return undefined;
  }

  #deliver(answers: readonly Answer[]): void {
    const unmade: Pending[] = [];
    for (const [at, pending] of this.#batch.entries()) {
      const { operation, resolve, reject } = pending;
      if (!this.#isWanted(pending)) continue;
      const answer = answers[at];
      if (operation.endsAt !== Infinity) operation.inDoubt = false;
      if (at >= answers.length) {
        unmade.push(pending);
        continue;
      }
      operation.pending = undefined;
      if (isFailure(answer)) reject(new TablemeshError(answer.code, answer.message));
      else resolve(answer);
    }
    if (unmade.length > 0) this.#queue = new Set([...unmade, ...this.#queue]);
  }

  #refuse(error: unknown, applies: (operation: Operation) => boolean): void {
    for (const pending of [...this.#batch, ...this.#queue]) {
      if (pending.operation.pending !== pending || !applies(pending.operation)) continue;
      pending.operation.pending = undefined;
      this.#queue.delete(pending);
      pending.reject(error);
    }
  }
}
