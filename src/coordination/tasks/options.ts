import { DURATION, oneOf, type Rules, rule } from '../../base/options.js';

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

/** A task as this node declared it. */
export interface Declaration extends Required<TaskOptions> {
  readonly name: string;
  readonly kind: 'singleton' | 'replicated' | 'partitioned';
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
