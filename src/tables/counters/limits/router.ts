import { codeOf } from '../../../base/error.js';
import { RESERVED } from '../../../base/limits.js';
import type { LimitsHost, Peers } from './host.js';
import { type Operation, type OperationResult, perform } from './operation.js';
import { Owners } from './owners.js';
import { CounterWindows, type Windows } from './windows.js';

const COUNT = `${RESERVED}rate-limit:count`;
/** Operations in one message. */
const MAX_BATCH = 1000;
/** An operation that was sent this often with no outcome is counted where it is. */
const MAX_TRIES = 4;
/** For this long an answer that came too late is still wanted, to take back what it counted. */
const LATE_ANSWER_MS = 600_000;

/** An operation on the counts of one limiter. `isRepeat`: the same node has just sent it back uncounted. */
type OperationRequest = [limiter: string, operation: Operation, isRepeat: boolean];

interface PendingOperation {
  readonly request: OperationRequest;
  settle(outcome: OperationResult | undefined): void;
}

export function counterWindows(host: LimitsHost, limiter: string): Windows {
  return new CounterWindows(host.tables.counters(`${RESERVED}rate-limit:${limiter}`), host.runtime);
}

function isOutcome(answer: unknown): answer is OperationResult {
  return Number.isFinite((answer as OperationResult | null | undefined)?.added);
}

/**
 * Takes each operation to the owner of its key, so that hits are counted one after another. A node that is asked about
 * a key passes it on if it knows of a better owner, so nodes need not agree on who is there. That ends, since every
 * node ranks the owners of a key alike.
 */
export class Router {
  readonly #host: LimitsHost;
  readonly #owners: Owners;
  /** By owner, what leaves at the end of this turn. */
  readonly #batches = new Map<string, PendingOperation[]>();

  constructor(host: LimitsHost, peers: Peers) {
    this.#host = host;
    host.node.channels.handle(COUNT, (requests: OperationRequest[]) => this.#answer(requests));
    this.#owners = new Owners(host, peers);
  }

  /** It fails only as this node's own counters do. By the time that it resolves, the count is on another node too. */
  async perform(limiter: string, operation: Operation): Promise<OperationResult> {
    const { outcome, isLocal } = await this.#route(limiter, operation);
    if (isLocal && operation.type !== 'get') await this.#host.waits.spread();
    return outcome;
  }

  async #route(limiter: string, operation: Operation): Promise<{ outcome: OperationResult; isLocal: boolean }> {
    const host = this.#host;
    const owners = this.#owners;
    let asked: string | undefined;
    let tries = 0;
    let waits = 0;
    for (;;) {
      host.life.checkOpen();
      const owner = owners.of(operation.key);
      if (owner !== host.name && tries++ < MAX_TRIES) {
        const outcome = await this.#ask(owner, [limiter, operation, owner === asked]);
        if (outcome) return { outcome, isLocal: false };
        asked = owner;
        continue;
      }
      // The process may have stalled while it waited for an answer, or for the last takeover.
      const waiting = waits < MAX_TRIES && (owners.takeover ?? (tries + waits > 0 && host.waits.current()));
      if (!waiting)
        return { outcome: await perform(counterWindows(host, limiter), operation, host.runtime), isLocal: true };
      waits++;
      await waiting;
    }
  }

  /**
   * `null` stands for a request that was not counted, and is to be sent again if anyone still waits for it. The answer
   * follows this node's writes, so the asker has the counts if this process dies next.
   */
  async #answer(requests: OperationRequest[]): Promise<(OperationResult | null)[]> {
    const waking = this.#host.waits.current();
    if (waking) await waking;
    return Promise.all(
      requests.map(([limiter, operation, isRepeat]) =>
        // It may have lain here through the stall, and have been counted elsewhere since.
        waking && !isRepeat
          ? null
          : this.#route(limiter, operation).then(
              ({ outcome }) => outcome,
              () => null,
            ),
      ),
    );
  }

  #ask(owner: string, request: OperationRequest): Promise<OperationResult | undefined> {
    return new Promise((settle) => {
      let batch = this.#batches.get(owner);
      if (!batch || batch.length >= MAX_BATCH) {
        const next: PendingOperation[] = [];
        this.#batches.set(owner, next);
        this.#host.runtime.defer(() => this.#send(owner, next));
        batch = next;
      }
      batch.push({ request, settle });
    });
  }

  #send(owner: string, batch: PendingOperation[]): void {
    if (this.#batches.get(owner) === batch) this.#batches.delete(owner);
    let isLate = false;
    const requests = batch.map(({ request }) => request);
    const answered = this.#host.node.channels
      .request<unknown[] | undefined>(owner, COUNT, requests, { timeoutMs: LATE_ANSWER_MS })
      .catch((error) => {
        if (['NODE_DOWN', 'NO_HANDLER', 'CLOSED'].includes(codeOf(error) as string)) this.#owners.remove(owner);
        return undefined;
      })
      .then((answers) => {
        for (const [at, { request, settle }] of batch.entries()) {
          const answer = answers?.[at];
          if (!isOutcome(answer)) settle(undefined);
          else if (isLate) this.#takeBack(request, answer);
          else settle(answer);
        }
      });
    this.#owners.watch(owner, answered, () => {
      isLate = true;
      this.#host.log.warn('A node did not answer in time. Others count its rate limits until it does', { peer: owner });
      for (const { settle } of batch) settle(undefined);
    });
  }

  /** The owner counted what another node has counted in its place. */
  #takeBack([limiter, { key }]: OperationRequest, { count, added }: OperationResult): void {
    if (added === 0 || !count || (count.deadline || Infinity) <= this.#host.runtime.now()) return;
    this.#route(limiter, { type: 'add', key, amount: -added }).catch(() => {});
  }
}
