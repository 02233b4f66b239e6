import type { Problem } from '../../admin/health.js';
import { TablemeshError } from '../../base/error.js';
import type { Cancel } from '../../base/runtime.js';
import { type WaitOptions, wait } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Coordinator, Permits } from '../coordinator.js';
import { GroupPermits } from '../group-permits.js';
import type { Declaration } from './options.js';
import { type Listing, PlacementTable } from './placement.js';
import { type Hold, Task, type TaskHost } from './task.js';

const FINISHED_WAIT_MS = 1000;

/** Drives this node's tasks: reports them each heartbeat, and has each decide anew when something changes for it. */
export class Scheduler {
  readonly placements: PlacementTable;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #coordinator: Coordinator | undefined;
  /** By name. */
  readonly #tasks = new Map<string, Task>();
  /** Those that have to decide anew. */
  #undecided = new Set<Task>();
  /** Those that may have a claim for the next exchange. */
  readonly #claiming = new Set<Task>();
  readonly #withdrawing = new WeakSet<Task>();
  /** Absent until a singleton or partition is declared. */
  #permits: Permits | undefined;
  #cancelHeartbeat: Cancel | undefined;
  #due = false;
  /** Those that have to decide anew at the end of this turn. */
  readonly #dueAfterTurn = new Set<Task>();
  /** Claims run out with time, so they are looked for once after each heartbeat. */
  #mayHaveLapsed = true;
  #exchanging = false;
  #closing: TablemeshError | undefined;
  /** Counts the nodes that came or went. */
  #epoch = 0;

  constructor(node: TablemeshNode, coordinator: Coordinator | undefined) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#coordinator = coordinator;
    this.placements = new PlacementTable(node, (name) => {
      const task = name === undefined ? undefined : this.#tasks.get(name);
      if (task || name === undefined) this.#soon(task);
    });
    this.#host.problems.add(() => this.#problems());
    this.#host.beforeClose.add(() => this.#close());
    node.on('nodedown', () => this.#epoch++);
    node.on('nodeup', () => {
      this.#epoch++;
      this.#heartbeat();
    });
    node.on('close', () => {
      this.#leaveAll();
      this.#cancelHeartbeat?.();
      this.#permits?.close();
    });
    node.ready().then(
      () => this.#heartbeat(),
      () => {},
    );
  }

  add(declared: Declaration, events: TaskHost['events']): Task {
    this.#host.life.checkOpen();
    if (this.#closing) throw this.#closing;
    const { name: nodeName, runtime, log } = this.#host;
    const permits = this.#permits;
    const changed = (): void => this.#soon();
    if (declared.kind !== 'replicated')
      this.#permits ??= this.#coordinator?.permits(this.#host, changed) ?? new GroupPermits(this.#host, changed);
    const own = { id: this.placements.add(declared.name), nodeName, runtime, log, events };
    const task: Task = new Task(declared, { ...own, changed: () => this.#afterTurn(task) });
    this.#tasks.set(declared.name, task);
    this.#undecided.add(task);
    if (this.#tasks.size === 1 || permits !== this.#permits) this.#heartbeat();
    else this.#decide();
    return task;
  }

  /** As the placement table has them, but with this node's as it is now: a run that starts is posted at the end of the turn. */
  listings(name: string): Listing[] {
    const own = this.#tasks.get(name);
    return this.placements
      .listings(name)
      .map((listing) => (own && listing.nodeId === this.#node.id ? { ...listing, report: own.report() } : listing));
  }

  /** Resolves once its runs have ended and the peers have been told. After a rejection it still goes on stopping. */
  async remove(task: Task, options: WaitOptions): Promise<void> {
    const { name } = task.declared;
    task.leave(new TablemeshError('ABORTED', `The task ${name} was stopped on this node.`));
    this.#soon(task);
    const advice = (): string => `The task ${name} has not returned. Make it end when its signal aborts.`;
    await this.#host.waits.until(
      'stop',
      options,
      () => task.holds.size === 0 || this.#host.life.stopped || undefined,
      advice,
    );
    // The timeout is for the task's own code. Telling the peers is bounded by itself.
    await wait<void>('stop', { signal: options.signal }, (resolve, reject) => {
      this.#withdrawn(task).then(resolve, reject);
    });
  }

  async #withdrawn(task: Task): Promise<void> {
    await this.#host.waits.until('stop', {}, () => !this.#has(task) || this.#host.life.closing || undefined);
    if (!this.#host.life.closing) await this.#host.waits.spread(this.#host.settings.heartbeatMs);
  }

  #has(task: Task): boolean {
    return this.#tasks.get(task.declared.name) === task;
  }

  /** With no task, all decide. */
  #soon(task?: Task): void {
    for (const one of task ? [task] : this.#tasks.values()) this.#undecided.add(one);
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() => {
      this.#due = false;
      this.#host.log.guard('The task scheduler', () => this.#decide());
    });
  }

  /** Each decision goes through every partition and posts them all, so those that start or end together share one. */
  #afterTurn(task: Task): void {
    const first = this.#dueAfterTurn.size === 0;
    this.#dueAfterTurn.add(task);
    if (!first) return;
    this.#host.runtime.defer(() => {
      for (const due of this.#dueAfterTurn) this.#soon(due);
      this.#dueAfterTurn.clear();
    });
  }

  #heartbeat(): void {
    this.#cancelHeartbeat?.();
    if (this.#host.life.closing || this.#tasks.size === 0) return;
    const everyMs = Math.min(this.#host.settings.heartbeatMs, this.#host.settings.downAfterMs / 4);
    this.#cancelHeartbeat = this.#host.runtime.after(everyMs, () =>
      this.#host.log.guard('The task scheduler', () => this.#heartbeat()),
    );
    this.#undecided = new Set(this.#tasks.values());
    this.#mayHaveLapsed = true;
    this.#decide(undefined, true);
  }

  #decide(confirmed?: ReadonlySet<Hold>, isHeartbeat = false): void {
    if (this.#host.life.closing) return;
    const tasks = this.#undecided;
    this.#undecided = new Set();
    for (const task of tasks) {
      if (this.#host.life.ready && this.#has(task))
        task.decide({ rivals: this.placements.rivals(task.declared.name), permits: this.#permits, confirmed });
      // An abort listener may have done anything by now.
      if (this.#host.life.closing) return;
      if (!this.#has(task)) continue;
      this.placements.update(task.report());
      if (task.unopposed().length > 0) this.#claiming.add(task);
      if (task.leaving && task.holds.size === 0) this.#withdraw(task);
    }
    this.placements.post(isHeartbeat);
    this.#host.waits.recheck();
    if (!this.#exchanging) this.#host.log.guard('The task scheduler', () => this.#exchange());
  }

  /** A task's report goes with it, so the peers must first have read which of its partitions are finished. */
  #withdraw(task: Task): void {
    if (task.report().finished.length === 0) {
      this.#forget(task);
    } else if (!this.#withdrawing.has(task)) {
      this.#withdrawing.add(task);
      // Once the decision that is under way has been posted.
      queueMicrotask(async () => {
        await this.#host.waits.spread(FINISHED_WAIT_MS);
        this.#forget(task);
        this.#soon(task);
      });
    }
  }

  #forget({ declared }: Task): void {
    this.#tasks.delete(declared.name);
    this.placements.remove(declared.name);
  }

  /** Has every peer apply the claims that were just posted, and fetches whatever claims the peers know of. */
  async #exchange(): Promise<void> {
    const tasks = [...this.#claiming];
    const holds = tasks.flatMap((task) => task.unopposed());
    this.#claiming.clear();
    if (holds.length === 0) return;
    const epoch = this.#epoch;
    let confirmed: Set<Hold> | undefined;
    this.#exchanging = true;
    try {
      await this.#node.flush();
      await this.#node.catchUp();
      // The peers that hold the claim must be those that were asked for theirs, or neither need be a majority.
      if (epoch === this.#epoch) confirmed = new Set(holds);
      if (confirmed && this.#mayHaveLapsed && holds.some(({ lease }) => lease?.held)) {
        this.#mayHaveLapsed = false;
        this.placements.clearLapsed();
      }
    } catch (error) {
      if (!this.#host.life.closing) this.#host.log.error('A task cannot start until the peers answer', error);
    }
    this.#exchanging = false;
    for (const task of tasks) this.#undecided.add(task);
    this.#decide(confirmed);
  }

  #problems(): Problem[] {
    const problems = [...this.#tasks.values()].flatMap((task) => [...task.problems()]);
    const needed = [...this.#tasks.values()].some(({ declared }) => declared.kind !== 'replicated');
    const refusal = needed && this.#permits?.refusal;
    if (refusal) problems.push(`${this.#coordinator ? 'coordinator' : 'task'}: ${refusal.message}`);
    return problems;
  }

  #leaveAll(): void {
    this.#closing ??= new TablemeshError('CLOSED', 'The node is closing.');
    for (const task of this.#tasks.values()) task.leave(this.#closing);
  }

  /** A run that is stuck keeps its claim, so the peers wait for it as they would for a node that died. */
  async #close(): Promise<void> {
    this.#leaveAll();
    this.#soon();
    const limitsMs = new Set(Array.from(this.#tasks.values(), ({ declared }) => declared.stopTimeoutMs));
    const timers = Array.from(limitsMs, (limitMs) => setTimeout(() => this.#host.waits.recheck(), limitMs + 10));
    const isSettled = (task: Task): boolean =>
      task.holds.size > 0 && [...task.holds.values()].every((hold) => task.isStuck(hold));
    await this.#host.waits.until(
      'close',
      {},
      () => this.#host.life.stopped || [...this.#tasks.values()].every(isSettled) || undefined,
    );
    for (const timer of timers) clearTimeout(timer);
    for (const task of this.#tasks.keys()) this.#host.log.warn('A task ignored its signal', { task });
    await this.#permits?.close();
  }
}
