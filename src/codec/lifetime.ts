import type { Entry } from './entry.js';

// An entry's deadline is a date, or it names a run: an ephemeral row lasts for as long as that run does, as a key of
// etcd lasts for its lease. So whatever keeps a row's deadline keeps its owner.

/** Far past the last date, which is 8.64e15. */
const FIRST_RUN_DEADLINE = 8.7e15;
const RUNS = 2 ** 48;

export function deadlineOfRun(run: number): number {
  return FIRST_RUN_DEADLINE + (run % RUNS);
}

export function isEphemeral(deadline: number): boolean {
  return deadline >= FIRST_RUN_DEADLINE;
}

/** Epoch milliseconds, or 0 if the row does not end by the clock. */
export function timeOf(deadline: number): number {
  return deadline >= FIRST_RUN_DEADLINE ? 0 : deadline;
}

/** A folder keeps an ephemeral row as one that has ended, which still beats what the row beat. */
export function onDisk(entry: Entry): Entry {
  return isEphemeral(entry.deadline) ? { ...entry, value: undefined } : entry;
}
