import { readdirSync, readFileSync } from 'node:fs';
import { sum } from './statistics.js';

/** The CPU time so far of every thread of these processes. Only Linux says it finely enough: elsewhere, undefined. */
export function cpuMsOf(pids) {
  if (process.platform !== 'linux') return undefined;
  const threads = pids.flatMap((pid) => readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}`));
  return sum(threads.map((thread) => Number.parseInt(readFileSync(`${thread}/schedstat`, 'utf8'), 10))) / 1e6;
}
