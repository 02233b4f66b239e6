import { Emitter } from '../../base/emitter.js';
import { checkArgument, checkOptions, FUNCTION, invalidOption, NAME, TEXT } from '../../base/options.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions } from '../../base/wait.js';
import { hostOf } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import type { Table } from '../../tables/table/table.js';
import { ARBITER, COORDINATOR, type Coordinator } from '../coordinator.js';
import {
  type Declaration,
  PARTITIONS,
  type PartitionContext,
  SCHEDULE_RULES,
  type ScheduleContext,
  type ScheduleOptions,
  TASK_RULES,
  type TaskContext,
  type TaskOptions,
} from './options.js';
import type { Listing } from './placement.js';
import { Schedule } from './schedule.js';
import { Scheduler } from './scheduler.js';
import { stateOf, type TaskState } from './state.js';
import type { SupervisorEvents } from './supervisor.js';

export type { Coordinator, PartitionContext, ScheduleContext, ScheduleOptions, TaskContext, TaskOptions, TaskState };

export interface TasksOptions {
  /** Decides who may run a singleton or partition, in place of the cluster's own consensus. */
  coordinator?: Coordinator;
}

/** A place where a task runs. */
export interface TaskLocation {
  readonly node: string;
  /** Only of a partitioned task. */
  readonly partition?: number;
  /** Only of a singleton or partition. */
  readonly fencingToken?: number;
}

/** A run on this node. */
export interface TaskEvent extends TaskLocation {
  readonly name: string;
}

/** Takes the declaration back, and resolves once the task has stopped on this node. */
type Stop = (options?: WaitOptions) => Promise<void>;

function locationOf(node: string, kind: Declaration['kind'], partition: number, fencingToken?: number): TaskLocation {
  return { node, ...(kind === 'partitioned' && { partition }), ...(fencingToken !== undefined && { fencingToken }) };
}

/** Long-running work, placed among the nodes that declare it, and restarted when it ends. */
export class Tasks extends Emitter<{ start: TaskEvent; stop: TaskEvent; failure: TaskEvent & { error: unknown } }> {
  /** To read and watch. The layout of its rows is no promise. */
  readonly table: Table<unknown, string>;
  readonly #node: TablemeshNode;
  readonly #scheduler: Scheduler;

  constructor(node: TablemeshNode, options?: TasksOptions) {
    const host = hostOf(node, 'Tasks');
    const { coordinator } = checkOptions('Tasks', options, { coordinator: COORDINATOR });
    super(host.log, ['start', 'stop', 'failure']);
    this.#node = node;
    this.#scheduler = new Scheduler(node, coordinator);
    this.table = this.#scheduler.placements.rows.table as Table<unknown, string>;
  }

  /** Runs on one of the nodes that declare it, and stays there while that node can run it. */
  singleton(name: string, run: (context: TaskContext) => unknown, options?: TaskOptions): Stop {
    return this.#declare({ name, kind: 'singleton', partitions: 1, run }, options);
  }

  /** Runs on every node that declares it, whatever happens to the others. */
  replicated(name: string, run: (context: TaskContext) => unknown, options?: TaskOptions): Stop {
    return this.#declare({ name, kind: 'replicated', partitions: 1, run }, options);
  }

  /** Runs each partition on one node, spread evenly over those that declare it. */
  partitioned(
    name: string,
    partitions: number,
    run: (context: PartitionContext) => unknown,
    options?: TaskOptions,
  ): Stop {
    checkArgument('partitioned', 'the number of partitions', partitions, PARTITIONS);
    return this.#declare({ name, kind: 'partitioned', partitions, run }, options);
  }

  /**
   * Starts `run` at each time of a cron expression, on one of the nodes that declare it. No time starts twice, and no two
   * runs overlap. A run that throws, or dies with its node, is not repeated.
   */
  schedule(name: string, pattern: string, run: (context: ScheduleContext) => unknown, options?: ScheduleOptions): Stop {
    checkArgument('schedule', 'the cron expression', pattern, TEXT);
    checkArgument('schedule', 'the task', run, FUNCTION);
    const { stopTimeoutMs, ...terms } = checkOptions('schedule', options, SCHEDULE_RULES);
    const schedule = new Schedule(hostOf(this.#node), name, pattern, run, terms);
    const hold = (context: TaskContext): Promise<void> =>
      schedule.hold(context, this.#eventsOf(name, 'schedule', 0, context.fencingToken));
    return this.#declare({ name, kind: 'schedule', partitions: 1, run: hold, schedule }, { stopTimeoutMs });
  }

  /** The online nodes that run the task or are about to restart it, as far as this node has heard. */
  lookup(name: string): TaskLocation[] {
    if (name === ARBITER) return this.#leader();
    return this.#online('lookup', name)
      .flatMap(({ node, report: { kind, claims } }) =>
        claims
          .filter(({ state }) => state === 'running')
          .map(({ partition, fencingToken }) => locationOf(node, kind, partition, fencingToken)),
      )
      .sort((one, other) => (one.partition ?? 0) - (other.partition ?? 0));
  }

  /** As far as this node has heard, or `undefined` if no online node declares the task. */
  state(name: string): TaskState | undefined {
    if (name === ARBITER) return this.#leader().length > 0 ? 'running' : 'waiting';
    const listings = this.#online('state', name);
    return listings.length > 0 ? stateOf(listings.map(({ report }) => report)) : undefined;
  }

  #leader(): TaskLocation[] {
    hostOf(this.#node).life.checkOpen();
    const node = this.#node.health().consensus?.leader;
    return node === undefined ? [] : [{ node }];
  }

  #online(call: string, name: string): Listing[] {
    checkArgument(call, 'the name', name, NAME);
    hostOf(this.#node).life.checkOpen();
    return this.#scheduler.listings(name).filter(({ nodeId }) => this.#node.isOnline(nodeId));
  }

  #eventsOf(
    name: string,
    kind: Declaration['kind'],
    partition: number,
    fencingToken: number | undefined,
  ): SupervisorEvents {
    const event = { name, ...locationOf(this.#node.name, kind, partition, fencingToken) };
    return {
      started: () => this.emit('start', event),
      ended: () => this.emit('stop', event),
      failed: (error) => {
        hostOf(this.#node).log.error('A task threw', error, { task: name, partition: event.partition });
        this.emit('failure', { ...event, error });
      },
    };
  }

  #declare(task: Omit<Declaration, keyof TaskOptions>, options: TaskOptions | undefined): Stop {
    const { name, kind } = task;
    checkArgument(kind, 'the name', name, NAME);
    checkArgument(kind, 'the task', task.run, FUNCTION);
    const checked = checkOptions(kind, options, TASK_RULES);
    const { restart = 'permanent', maxBackoffMs = Math.max(30_000, checked.backoffMs ?? 0) } = checked;
    const { backoffMs = Math.min(100, maxBackoffMs), stopTimeoutMs = 5000 } = checked;
    if (backoffMs > maxBackoffMs) throw invalidOption(`${kind}: backoffMs must not be above maxBackoffMs.`);
    hostOf(this.#node).life.checkOpen();
    if (this.#scheduler.placements.declares(name))
      throw invalidOption(`${kind}: ${JSON.stringify(name)} is declared on this node. Await its stop first.`);

    const declared = { ...task, restart, backoffMs, maxBackoffMs, stopTimeoutMs };
    const added = this.#scheduler.add(declared, (partition, fencingToken) => {
      const events = this.#eventsOf(name, kind, partition, fencingToken);
      // A schedule tells of each of its runs, and not of the wait between them.
      return task.schedule ? { ...events, started() {}, ended() {} } : events;
    });
    return async (waitOptions) => {
      const { timeoutMs = DEFAULT_TIMEOUT_MS, signal } = checkOptions('stop', waitOptions, WAIT_RULES);
      await this.#scheduler.remove(added, { timeoutMs, signal });
    };
  }
}
