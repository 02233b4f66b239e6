import type { Problem } from '../../admin/health.js';
import { TablemeshError } from '../../base/error.js';
import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Lease } from '../../consensus/lease.js';
import type { Lock, Permits } from '../coordinator.js';
import type { Declaration } from './options.js';
import type { Claim, Rival, TaskReport } from './placement.js';
import { place } from './placement.js';
import { Supervisor, type SupervisorEvents } from './supervisor.js';

export interface TaskHost {
  /** Of the row that the task is posted in. */
  readonly id: string;
  readonly nodeName: string;
  readonly runtime: Runtime;
  readonly log: Log;
  events(partition: number, fencingToken: number | undefined): SupervisorEvents;
  changed(): void;
}

/** What one round of decisions goes by. */
export interface View {
  /** The other nodes that declare the task. */
  readonly rivals: readonly Rival[];
  readonly permits: Permits | undefined;
  /** Of the latest exchange with the peers, in the round that follows it: the claims that they all have seen. */
  readonly confirmed?: ReadonlySet<Hold>;
}

/** This node's side of a {@link Claim}. */
export interface Hold {
  readonly lease: Lease | undefined;
  since: number;
  /** No rival is in its way, and it needs an exchange with the peers. */
  unopposed?: boolean;
  /** While it waits for the lock, and for a while after it was refused. */
  lockAfter: number;
  lock?: Lock;
  supervisor?: Supervisor;
}

const RELOCK_MS = 200;

/**
 * One declared task, and which of its partitions this node claims and runs. A partition starts once its claim has
 * reached every peer, no other claim shows after catching up with them, and this node has its lock.
 */
export class Task {
  readonly declared: Declaration;
  readonly holds = new Map<number, Hold>();
  /** Why it is being taken back. */
  leaving: TablemeshError | undefined;
  readonly #host: TaskHost;
  readonly #finished = new Set<number>();
  readonly #failed = new Set<number>();
  #willing = false;
  #disagreeing: string[] = [];
  #placed = { among: '', nodes: [] as string[] };

  constructor(declared: Declaration, host: TaskHost) {
    this.declared = declared;
    this.#host = host;
  }

  report(): TaskReport {
    const { name, kind, partitions, schedule } = this.declared;
    const claims = Array.from(this.holds, ([partition, { supervisor, since, lock }]): Claim => {
      const state = !supervisor ? 'claiming' : supervisor.stoppedAt === undefined ? 'running' : 'stopping';
      const restarts = supervisor?.restarts;
      return { partition, state, since, fencingToken: lock?.token, ...(restarts && { restarts }) };
    });
    const [finished, failed] = [[...this.#finished], [...this.#failed]];
    return {
      name,
      kind,
      partitions,
      willing: this.#willing,
      claims,
      finished,
      failed,
      ...(schedule && { schedule: schedule.report }),
    };
  }

  /** The holds that need an exchange with the peers. */
  unopposed(): Hold[] {
    return [...this.holds.values()].filter(({ unopposed }) => unopposed);
  }

  decide(view: View): void {
    if (this.declared.kind === 'replicated') this.#decideAlone();
    else this.#decideAmong(view);
  }

  leave(reason: TablemeshError): void {
    this.leaving ??= reason;
    this.#willing = false;
    for (const partition of [...this.holds.keys()]) this.#giveUp(partition, reason);
  }

  /** Whether the hold's run has ignored its signal for longer than it may. */
  isStuck({ supervisor }: Hold): boolean {
    return this.#host.runtime.monotonic() - (supervisor?.stoppedAt ?? Infinity) >= this.declared.stopTimeoutMs;
  }

  *problems(): Generator<Problem> {
    const { name, restart, schedule } = this.declared;
    if (schedule?.report.failedAt) yield `task: ${name} threw in its last run, and runs again at its next time.`;
    const holds = [...this.holds.values()];
    const isFailing = holds.some(({ supervisor }) => supervisor?.failing);
    if (this.#failed.size > 0 || (isFailing && restart === 'temporary'))
      yield `task: ${name} failed, and is not restarted. The log of the node that ran it has the error.`;
    else if (isFailing) yield `task: ${name} threw, and waits to be restarted.`;
    if (holds.some((hold) => this.isStuck(hold)))
      yield `task: ${name} has not returned since its signal aborted, and no other node takes it over until it does.`;
    if (this.#disagreeing.length > 0)
      yield `task: ${name} is declared as another kind, or with other partitions, on ${this.#disagreeing.join(', ')}.`;
  }

  #decideAlone(): void {
    if (this.leaving || this.holds.size > 0 || this.#finished.size > 0) return;
    const hold: Hold = { lease: undefined, since: 0, lockAfter: 0 };
    this.holds.set(0, hold);
    this.#start(0, hold);
  }

  #decideAmong({ rivals, permits, confirmed }: View): void {
    const { name, kind, partitions } = this.declared;
    const lease = permits?.lease?.held ? permits.lease : undefined;
    const alive = rivals.filter((rival) => rival.alive);
    const agrees = (report: TaskReport): boolean => report.kind === kind && report.partitions === partitions;
    this.#willing = lease !== undefined && !this.leaving;
    this.#disagreeing = alive.filter(({ report }) => !agrees(report)).map(({ node }) => node);
    for (const { report } of alive.filter((rival) => agrees(rival.report))) {
      for (const partition of report.finished) this.#finished.add(partition);
      for (const partition of report.failed ?? []) this.#failed.add(partition);
    }

    // While a new number of partitions rolls out, the nodes that have the higher one run them all.
    const willing = alive.filter(({ report }) => report.willing && report.partitions >= partitions);
    const outranked = willing.some(({ report }) => report.partitions > partitions);
    const owners = this.#place(this.#willing && !outranked ? willing.map(({ node }) => node) : undefined);
    const claims = new Map<number, (Claim & { id: string })[]>();
    for (const { id, report } of rivals) {
      for (const claim of report.claims)
        claims.set(claim.partition, [...(claims.get(claim.partition) ?? []), { ...claim, id }]);
    }

    for (let partition = 0; partition < partitions; partition++) {
      const wanted = owners[partition] === this.#host.nodeName && !this.#finished.has(partition);
      const opposed = claims.get(partition) ?? [];
      const hold = this.holds.get(partition);
      if (!hold) {
        if (wanted && opposed.length === 0)
          this.holds.set(partition, { lease, since: 0, lockAfter: 0, unopposed: true });
      } else if (!hold.lease?.held) {
        this.#giveUp(partition, hold.lease?.reason as TablemeshError);
      } else if (this.#mustYield(hold, wanted, opposed)) {
        this.#giveUp(partition, new TablemeshError('ABORTED', `The task ${name} is another node's to run now.`));
      } else if (!hold.supervisor) {
        hold.unopposed = opposed.length === 0 && this.#host.runtime.monotonic() >= hold.lockAfter;
        if (hold.unopposed && confirmed?.has(hold)) this.#lock(partition, hold, permits as Permits);
      }
    }
  }

  /** Of two that run, the newer stays: the older may be one that was frozen, and has lost its lease. */
  #mustYield(hold: Hold, wanted: boolean, opposed: readonly (Claim & { id: string })[]): boolean {
    const { id } = this.#host;
    if (!hold.supervisor) return !wanted || opposed.some((claim) => claim.state !== 'claiming' || claim.id > id);
    if (!wanted && this.declared.kind === 'partitioned') return true;
    return opposed.some(
      (claim) => claim.state === 'running' && (claim.since === hold.since ? claim.id > id : claim.since > hold.since),
    );
  }

  /** `peers` is `undefined` if this node is not among those to choose from. */
  #place(peers: readonly string[] | undefined): string[] {
    const nodes = peers ? [...new Set([this.#host.nodeName, ...peers])] : [];
    const among = JSON.stringify(nodes);
    const { name, partitions } = this.declared;
    if (among !== this.#placed.among) this.#placed = { among, nodes: place(name, partitions, nodes) };
    return this.#placed.nodes;
  }

  async #lock(partition: number, hold: Hold, permits: Permits): Promise<void> {
    hold.unopposed = false;
    hold.lockAfter = Infinity;
    const lock = await permits.lock(`${this.declared.name}/${partition}`);
    hold.lockAfter = this.#host.runtime.monotonic() + RELOCK_MS;
    if (lock && this.holds.get(partition) === hold && hold.lease?.held) {
      hold.lock = lock;
      this.#start(partition, hold);
    } else {
      await lock?.release();
    }
    this.#host.changed();
  }

  #start(partition: number, hold: Hold): void {
    const { runtime } = this.#host;
    const fencingToken = hold.lock?.token;
    const events = this.#host.events(partition, fencingToken);
    hold.since = runtime.now();
    hold.supervisor = new Supervisor(this.declared, { partition, fencingToken }, hold.lease, this.#host, events);
    hold.supervisor.over.then(async (finished) => {
      if (finished) this.#finished.add(partition);
      if (finished && hold.supervisor?.failing) this.#failed.add(partition);
      await hold.lock?.release();
      this.holds.delete(partition);
      this.#host.changed();
    });
  }

  /** A claim that runs is kept until the run has ended. */
  #giveUp(partition: number, reason: TablemeshError): void {
    const supervisor = this.holds.get(partition)?.supervisor;
    if (supervisor) supervisor.stop(reason);
    else this.holds.delete(partition);
  }
}
