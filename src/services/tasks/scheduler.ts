import { isDeepStrictEqual } from 'node:util';
import type { Problem } from '../../admin/health.js';
import { TablemeshError } from '../../base/error.js';
import type { Cancel } from '../../base/runtime.js';
import { type WaitOptions, wait } from '../../base/wait.js';
import { hostOf, type NodeHost } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Coordinator, Permits } from '../coordination/coordinator.js';
import { MeshPermits } from '../coordination/mesh-permits.js';
import { type Posting, TaskBoard } from './board.js';
import type { Declaration } from './options.js';
import { type Hold, Task, type TaskHost } from './task.js';

const FINISHED_WAIT_MS = 1000;

/** Drives this node's tasks: posts them, pulses, and has each decide anew whenever anything changes. */
export class Scheduler {
  readonly board: TaskBoard;
  readonly #node: TablemeshNode;
  readonly #host: NodeHost;
  readonly #coordinator: Coordinator | undefined;
  readonly #tasks = new Set<Task>();
  readonly #withdrawing = new WeakSet<Task>();
  #permits: Permits | undefined;
  #posted: readonly Posting[] = [];
  #cancelPulse: Cancel | undefined;
  #due = false;
  #dueAfterTurn = false;
  #exchanging = false;
  #closing: TablemeshError | undefined;
  /** Counts the nodes that came or went. */
  #epoch = 0;

  constructor(node: TablemeshNode, coordinator: Coordinator | undefined) {
    this.#node = node;
    this.#host = hostOf(node);
    this.#coordinator = coordinator;
    this.board = new TaskBoard(node, () => this.#soon());
    this.#host.problems.add(() => this.#problems());
    this.#host.beforeClose.add(() => this.#close());
    node.on('nodedown', () => this.#epoch++);
    node.on('nodeup', () => {
      this.#epoch++;
      this.#pulse();
    });
    node.on('close', () => {
      this.#leaveAll();
      this.#cancelPulse?.();
      this.#permits?.close();
    });
    node.ready().then(
      () => this.#pulse(),
      () => {},
    );
  }

  add(declared: Declaration, events: TaskHost['events']): Task {
    this.#host.life.checkOpen();
    if (this.#closing) throw this.#closing;
    const changed = (): void => this.#soon();
    const own = { id: this.board.id, nodeName: this.#host.name, runtime: this.#host.runtime, events };
    const task = new Task(declared, { ...own, changed: () => this.#afterTurn() });
    if (declared.kind !== 'replicated')
      this.#permits ??= this.#coordinator?.permits(this.#host, changed) ?? new MeshPermits(this.#node, changed);
    this.#tasks.add(task);
    this.#pulse();
    return task;
  }

  /** Resolves once its runs have ended and the peers have been told. After a rejection it still goes on stopping. */
  async remove(task: Task, options: WaitOptions): Promise<void> {
    const { name } = task.declared;
    task.leave(new TablemeshError('ABORTED', `The task ${name} was stopped on this node.`));
    this.#soon();
    const advice = (): string => `The task ${name} has not returned. Make it end when its signal aborts.`;
    await this.#host.waits.until(
      'stop',
      options,
      advice,
      () => task.holds.size === 0 || this.#host.life.stopped || undefined,
    );
    // The timeout is for the task's own code. Telling the peers is bounded by itself.
    await wait<void>('stop', { signal: options.signal }, String, (resolve, reject) => {
      this.#withdrawn(task).then(resolve, reject);
    });
  }

  async #withdrawn(task: Task): Promise<void> {
    await this.#host.waits.until(
      'stop',
      {},
      String,
      () => !this.#tasks.has(task) || this.#host.life.closing || undefined,
    );
    if (!this.#host.life.closing) await this.#host.waits.flushBriefly(this.#host.settings.heartbeatMs);
  }

  #soon(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() => {
      this.#due = false;
      this.#host.log.guard('The task scheduler', () => this.#decide());
    });
  }

  /** Each decision goes through every partition and posts them all, so those that start or end together share one. */
  #afterTurn(): void {
    if (this.#dueAfterTurn) return;
    this.#dueAfterTurn = true;
    this.#host.runtime.defer(() => {
      this.#dueAfterTurn = false;
      this.#soon();
    });
  }

  #pulse(): void {
    this.#cancelPulse?.();
    if (this.#host.life.closing || this.#tasks.size === 0) return;
    const everyMs = Math.min(this.#host.settings.heartbeatMs, this.#host.settings.downAfterMs / 4);
    this.#cancelPulse = this.#host.runtime.after(everyMs, () =>
      this.#host.log.guard('The task scheduler', () => this.#pulse()),
    );
    this.#decide(undefined, true);
    if (this.#permits instanceof MeshPermits) this.#permits.pulsed();
  }

  #decide(confirmed?: ReadonlySet<Hold>, pulse = false): void {
    if (this.#host.life.closing) return;
    const view = { rivals: this.board.rivals(), permits: this.#permits, confirmed };
    for (const task of this.#tasks) {
      if (this.#host.life.ready) task.decide(view);
      if (task.leaving && task.holds.size === 0) this.#withdraw(task);
    }
    const postings = Array.from(this.#tasks, (task) => task.posting());
    if (pulse || !isDeepStrictEqual(postings, this.#posted)) {
      this.#posted = postings;
      this.board.post(postings);
    }
    this.#host.waits.recheck();
    if (!this.#exchanging) this.#host.log.guard('The task scheduler', () => this.#exchange());
  }

  /** A task's posting goes with it, so the peers must first have read which of its partitions are finished. */
  #withdraw(task: Task): void {
    if (task.posting().finished.length === 0) {
      this.#tasks.delete(task);
    } else if (!this.#withdrawing.has(task)) {
      this.#withdrawing.add(task);
      // Once the decision that is under way has been posted.
      queueMicrotask(async () => {
        await this.#host.waits.flushBriefly(FINISHED_WAIT_MS);
        this.#tasks.delete(task);
        this.#soon();
      });
    }
  }

  /** Has every peer apply the claims that were just posted, and fetches whatever claims the peers know of. */
  async #exchange(): Promise<void> {
    const holds = [...this.#tasks].flatMap((task) => [...task.holds.values()].filter(({ unopposed }) => unopposed));
    if (holds.length === 0) return;
    const epoch = this.#epoch;
    let confirmed: Set<Hold> | undefined;
    this.#exchanging = true;
    try {
      await this.#node.flush();
      await this.#node.catchUp();
      // The peers that hold the claim must be those that were asked for theirs, or neither need be a majority.
      if (epoch === this.#epoch) confirmed = new Set(holds);
      if (confirmed && holds.some(({ lease }) => lease?.held)) this.board.clearLapsed();
    } catch (error) {
      if (!this.#host.life.closing) this.#host.log.error('A task cannot start until the peers answer', error);
    }
    this.#exchanging = false;
    this.#decide(confirmed);
  }

  #problems(): Problem[] {
    const problems = [...this.#tasks].flatMap((task) => [...task.problems()]);
    const needed = [...this.#tasks].some(({ declared }) => declared.kind !== 'replicated');
    const refusal = needed && this.#permits?.refusal;
    if (refusal) problems.push(`${this.#coordinator ? 'coordinator' : 'task'}: ${refusal.message}`);
    return problems;
  }

  #leaveAll(): void {
    this.#closing ??= new TablemeshError('CLOSED', 'The node is closing.');
    for (const task of this.#tasks) task.leave(this.#closing);
  }

  /** A run that is stuck keeps its claim, so the peers wait for it as they would for a node that died. */
  async #close(): Promise<void> {
    this.#leaveAll();
    this.#soon();
    const timers = Array.from(this.#tasks, ({ declared }) =>
      setTimeout(() => this.#host.waits.recheck(), declared.stopTimeoutMs + 10),
    );
    const isSettled = (task: Task): boolean =>
      task.holds.size > 0 && [...task.holds.values()].every((hold) => task.isStuck(hold));
    await this.#host.waits.until(
      'close',
      {},
      String,
      () => this.#host.life.stopped || [...this.#tasks].every(isSettled) || undefined,
    );
    for (const timer of timers) clearTimeout(timer);
    for (const { declared } of this.#tasks) this.#host.log.warn('A task ignored its signal', { task: declared.name });
    await this.#permits?.close();
  }
}
