import { nameLabel } from '../../base/labels.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import type { ScheduleReport } from '../../coordination/tasks/options.js';
import type { Claim, TaskReport } from '../../coordination/tasks/placement.js';
import { stateOf } from '../../coordination/tasks/state.js';
import type { Owner } from '../../services/live-rows.js';
import { grouped } from '../grouped.js';
import { type ListDefinition, listed, named, type Owners } from './definition.js';

type Row = { tasks: TaskReport[] } & Owner;
type Report = TaskReport & Owner;

const TABLES = [`${RESERVED_LIVE}tasks`];
/** A task that throws some time into each run is running at almost any look. */
const UNSTABLE_MS = 300_000;

/** The online members' reports, by the name of the task. */
function reportsIn(rows: Row[], owners: Owners, areSchedules: boolean): [string, Report[]][] {
  const reports = rows
    .filter(({ nodeId }) => owners.of(nodeId))
    .sort((one, other) => one.node.localeCompare(other.node, 'en', { numeric: true }))
    .flatMap(({ node, nodeId, tasks }) => tasks.map((task) => ({ ...task, node, nodeId })));
  return grouped(
    reports.filter(({ schedule }) => (schedule !== undefined) === areSchedules),
    ({ name }) => name,
  );
}

function started({ claims }: Report): Claim[] {
  return claims.filter(({ state }) => state !== 'claiming');
}

function holderOf(all: Report[]): Report {
  return all.find((report) => started(report).length > 0) ?? all[0];
}

function timeOf(time: number | undefined): string {
  return Number.isFinite(time) ? new Date(time as number).toISOString().replace(/\.\d+/, '') : '';
}

/** A partition that is not running shows even while others are. */
function taskState(all: Report[], owners: Owners, now: number): string {
  const state = stateOf(all);
  if (state === 'failed') return state;
  if (all.some((report) => started(report).length > 0 && owners.absence(report.nodeId))) return 'unknown';
  const claims = all.flatMap(started);
  if (claims.some((claim) => claim.state === 'stopping')) return 'stopping';
  if (claims.some(({ restarts }) => restarts?.isWaiting)) return 'restarting';
  return claims.some(({ restarts }) => now - (restarts?.threwAt ?? 0) < UNSTABLE_MS) ? 'unstable' : state;
}

function runnersOf(all: Report[], owners: Owners): string {
  return listed(
    all.flatMap((report) => {
      const { node, nodeId, partitions } = report;
      const { length } = started(report);
      const notes = [partitions > 1 && `${length} of ${partitions}`, owners.absence(nodeId)].filter(Boolean);
      return length === 0 ? [] : nameLabel(node) + (notes.length > 0 ? ` (${notes.join(', ')})` : '');
    }),
  );
}

function throwsOf(all: Report[]): string {
  const restarts = all.flatMap(started).flatMap((claim) => claim.restarts ?? []);
  const throws = restarts.reduce((sum, one) => sum + one.throws, 0);
  const lastAt = restarts.reduce((latest, { threwAt = 0 }) => Math.max(latest, threwAt), 0);
  return throws === 0 ? '' : `${throws.toLocaleString('en-US')}\nlast at ${timeOf(lastAt)}`;
}

export const TASKS: ListDefinition = {
  tables: TABLES,
  columns: ['Task', 'Kind', 'State', 'Runs on', 'Errors', 'Declared on'],
  lines: (rows: Row[], owners, { now }) =>
    reportsIn(rows, owners, false).map(([name, all]) => [
      nameLabel(name),
      holderOf(all).kind,
      taskState(all, owners, now),
      runnersOf(all, owners),
      throwsOf(all),
      named(all.map(({ node }) => node)),
    ]),
};

export const SCHEDULES: ListDefinition = {
  tables: TABLES,
  columns: ['Schedule', 'Times', 'State', 'Runs on', 'Run', 'Next run'],
  lines: (rows: Row[], owners, { now }) =>
    reportsIn(rows, owners, true).map(([name, all]) => {
      const { pattern, timezone, runningAt, failedAt, nextAt } = holderOf(all).schedule as ScheduleReport;
      const state = taskState(all, owners, now);
      return [
        nameLabel(name),
        `${pattern} in ${timezone}`,
        state !== 'running' || runningAt ? state : failedAt ? 'failed' : 'scheduled',
        runnersOf(all, owners),
        timeOf(runningAt ?? failedAt),
        runningAt ? '' : timeOf(nextAt),
      ];
    }),
};
