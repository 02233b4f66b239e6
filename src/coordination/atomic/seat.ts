import type { Problem } from '../../admin/health.js';
import { malformed, TablemeshError } from '../../base/error.js';
import { majorityOf } from '../../base/majority.js';
import { NAME } from '../../base/options.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Owner } from '../../services/live-rows.js';
import type { Table } from '../../tables/table/table.js';
import type { Coordinator, Permits } from '../coordinator.js';
import { noQuorum } from '../majority.js';
import type { Listing } from '../tasks/placement.js';
import { Scheduler } from '../tasks/scheduler.js';
import { Arbiter } from './arbiter.js';
import { ARBITER, type Batch, CALLS_TOPIC, TERM_TOPIC } from './calls.js';
import type { Ticket } from './lines.js';
import { onlineCount, Term } from './term.js';
import { vouch } from './witnesses.js';

const NO_WITNESSES =
  'too many nodes have restarted without a dataDir to be sure of every answer so far. Start the nodes that are missing';

function isBatch(batch: Batch | undefined): batch is Batch {
  const numbers = [batch?.number, batch?.leftMs, batch?.after?.[0], batch?.after?.[1]];
  return (
    NAME.accepts(batch?.caller) &&
    Array.isArray(batch?.after) &&
    Array.isArray(batch.calls) &&
    numbers.every((one) => (one as number) >= 0)
  );
}

/** The arbiter's place, as a singleton task that this node stands for: who has it, and this node's terms in it. */
export class Seat {
  readonly permits: Permits;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #tickets: Table<Ticket, string>;
  readonly #scheduler: Scheduler;
  readonly #hasCoordinator: boolean;
  #arbiter: Arbiter | undefined;

  /** A node that closes keeps its place, and its lease, until `drain` resolves. */
  constructor(
    node: TablemeshNode,
    coordinator: Coordinator | undefined,
    tickets: Table<Ticket, string>,
    drain: () => Promise<void>,
  ) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#tickets = tickets;
    this.#hasCoordinator = coordinator !== undefined;
    this.#scheduler = new Scheduler(node, coordinator, async () => {
      await drain();
      // A node that has just joined must be a witness before this one goes.
      if (this.#arbiter?.number) await vouch(node);
    });
    const failed = (error: unknown): void => this.#host.log.error('The arbiter failed', error);
    this.#scheduler.add(
      {
        name: ARBITER,
        kind: 'singleton',
        partitions: 1,
        run: ({ signal }) => this.#arbitrate(signal),
        isFit: () => !this.outnumbered(),
        restart: 'permanent',
        backoffMs: 100,
        maxBackoffMs: 5000,
        stopTimeoutMs: 1000,
      },
      () => ({ started() {}, ended() {}, failed }),
    );
    this.permits = this.#scheduler.permits as Permits;
    this.#host.problems.add((): Problem[] => (this.#arbiter?.lacksWitnesses ? [`atomic: ${NO_WITNESSES}.`] : []));
    node.channels.handle(TERM_TOPIC, () =>
      this.#host.waits.until('An atomic call', {}, () => {
        const isComing = this.holder()?.nodeId === node.id && !this.#arbiter?.lacksWitnesses;
        return this.#arbiter?.number || (isComing && !this.#host.life.closing ? undefined : 0);
      }),
    );
    node.channels.handle(CALLS_TOPIC, (batch: Batch | undefined) => {
      if (!isBatch(batch)) throw malformed('a batch of atomic calls is not one');
      return this.#arbiter?.receive(batch);
    });
  }

  /** Where the arbiter runs, if that node is online. Of two, the newer stays. */
  holder(): Owner | undefined {
    const sinceOf = ({ report }: Listing): number =>
      report.claims.find(({ state }) => state === 'running')?.since ?? -Infinity;
    return this.#scheduler
      .listings(ARBITER)
      .filter((listing) => sinceOf(listing) > -Infinity && this.#node.isOnline(listing.nodeId))
      .sort((one, other) => sinceOf(other) - sinceOf(one))[0];
  }

  /** An error while this node is in a minority. */
  outnumbered(): TablemeshError | undefined {
    const online = onlineCount(this.#host);
    if (online >= majorityOf(this.#node) || !this.#host.life.ready) return undefined;
    return noQuorum(this.#node, 'An atomic call', `this one sees ${online}, so nothing was changed`);
  }

  /** For a call that no arbiter took. */
  unanswered(): TablemeshError {
    const reason = this.#arbiter?.lacksWitnesses ? NO_WITNESSES : 'no arbiter took it in time. See node.health()';
    return this.#refusal() ?? new TablemeshError('NO_QUORUM', `The atomic call changed nothing: ${reason}.`);
  }

  /** For a lock that this node can no longer be sure of. */
  lost(lock: string): TablemeshError {
    const message = `This node lost its claim to the lock ${JSON.stringify(lock)}: it was cut off, or stood still, for too long.`;
    return this.#refusal() ?? new TablemeshError('NO_QUORUM', message);
  }

  #refusal(): TablemeshError | undefined {
    return this.#hasCoordinator && !this.permits.lease?.held ? this.permits.refusal : undefined;
  }

  async #arbitrate(signal: AbortSignal): Promise<void> {
    const { waits, life, runtime } = this.#host;
    const standing = (): Set<string> =>
      new Set([this.#node.id, ...this.#scheduler.placements.rivals(ARBITER).map(({ nodeId }) => nodeId)]);
    signal.addEventListener('abort', () => queueMicrotask(() => waits.recheck()));
    while (!signal.aborted && !life.closing) {
      this.#arbiter = new Arbiter(new Term(this.#node, signal), this.#tickets, standing);
      await this.#arbiter.run().finally(() => {
        this.#arbiter = undefined;
      });
      await new Promise<void>((resolve) => runtime.defer(resolve));
    }
  }
}
