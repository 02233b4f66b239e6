import { DURATION, oneOf, type Rules, rule, TEXT } from '../../base/options.js';

export interface TaskContext {
  /** Aborts when the run has to stop, with a `TablemeshError` that says why, and after the run has ended. */
  readonly signal: AbortSignal;
  /** For a singleton or partition: higher than that of every node that held it before. */
  readonly fencingToken: number | undefined;
}

export interface PartitionContext extends TaskContext {
  /** From 0. */
  readonly partition: number;
}

export interface TaskOptions {
  /** Runs it again whenever it ends (`'permanent'`, the default), only if it threw (`'transient'`), or never. */
  restart?: 'permanent' | 'transient' | 'temporary';
  /** The delay before the first restart, which then doubles. Default: 100. */
  backoffMs?: number;
  /** The longest delay. A run that lasts this long resets it. Default: 30,000. */
  maxBackoffMs?: number;
  /** How long after its abort a run may take before `health()` names it and `close()` stops waiting. Default: 5,000. */
  stopTimeoutMs?: number;
}

export interface ScheduleContext extends TaskContext {
  /** The time that this run is for. It is earlier than now if the run is made up. */
  readonly scheduledAt: Date;
  readonly fencingToken: number;
}

export interface ScheduleOptions extends Pick<TaskOptions, 'stopTimeoutMs'> {
  /** Such as `'Europe/Berlin'`. Default: `'UTC'`. */
  timezone?: string;
  /** Of the times that passed while nobody could start them, run the `'latest'` once (default), or `'skip'` all. */
  missed?: 'latest' | 'skip';
}

/** A schedule, as the dashboard shows it. The times are epoch milliseconds, and only its holder knows them. */
export interface ScheduleReport {
  readonly pattern: string;
  readonly timezone: string;
  readonly nextAt?: number;
  /** The time of the run that is under way. */
  readonly runningAt?: number;
  /** That of the last run, if it threw. */
  readonly failedAt?: number;
}

/** The restarts of one partition on one node, as the dashboard shows them. */
export interface Restarts {
  /** It is between two runs. */
  readonly isWaiting: boolean;
  /** How many runs threw, and when the last of those did, in epoch milliseconds. */
  readonly throws: number;
  readonly threwAt: number | undefined;
}

/** A task as this node declared it. */
export interface Declaration extends Required<TaskOptions> {
  readonly name: string;
  readonly kind: 'singleton' | 'replicated' | 'partitioned' | 'schedule';
  readonly schedule?: { readonly report: ScheduleReport };
  /** One, unless it is partitioned. */
  readonly partitions: number;
  run(context: PartitionContext): unknown;
}

const MAX_PARTITIONS = 1024;

export const PARTITIONS = rule(
  `a whole number from 1 to ${MAX_PARTITIONS}`,
  (value) => Number.isInteger(value) && (value as number) >= 1 && (value as number) <= MAX_PARTITIONS,
);

export const TASK_RULES: Rules<TaskOptions> = {
  restart: oneOf('permanent', 'transient', 'temporary'),
  backoffMs: DURATION,
  maxBackoffMs: DURATION,
  stopTimeoutMs: DURATION,
};

export const SCHEDULE_RULES: Rules<ScheduleOptions> = {
  timezone: TEXT,
  missed: oneOf('latest', 'skip'),
  stopTimeoutMs: DURATION,
};
