import type { TaskReport } from './placement.js';

export type TaskState = 'waiting' | 'running' | 'finished' | 'failed';

/** Of one task, from what the online nodes post. A failure shows even while other partitions or nodes run. */
export function stateOf(reports: readonly TaskReport[]): TaskState {
  if (reports.some(({ failed }) => failed?.length)) return 'failed';
  if (reports.some(({ claims }) => claims.some(({ state }) => state === 'running'))) return 'running';
  const finished = new Set(reports.flatMap((report) => report.finished));
  return reports.every(({ partitions }) => finished.size >= partitions) ? 'finished' : 'waiting';
}
