import type { Posting } from './placement-table.js';

export type TaskState = 'waiting' | 'running' | 'finished' | 'failed';

/** Of one task, from what the online nodes post. A failure shows even while other partitions or nodes run. */
export function stateOf(postings: readonly Posting[]): TaskState {
  if (postings.some(({ failed }) => failed?.length)) return 'failed';
  if (postings.some(({ claims }) => claims.some(({ state }) => state === 'running'))) return 'running';
  const finished = new Set(postings.flatMap((posting) => posting.finished));
  return postings.every(({ partitions }) => finished.size >= partitions) ? 'finished' : 'waiting';
}
