import { realRuntime } from '../base/real-runtime.js';
import { type FrameKind, FrameReader, rowsIn, type StoredRow } from './frames.js';
import type { Reply, Request, RequestName } from './protocol.js';
import { hasValue, RowValues } from './rows.js';

/** Whoever asks a member. */
interface Visit {
  ask<Name extends RequestName>(name: Name, request: Request<Name>): Promise<Reply<Name>>;
}

interface Progress {
  advance(passed: number, rows: number): void;
}

/** The rows of a job, a chunk at a time. The member prepares the next while this one is handled, and no more. */
export async function* download(
  visit: Visit,
  job: number,
  passed?: (rows: number) => void,
): AsyncGenerator<(StoredRow & { kind: FrameKind })[]> {
  const reader = new FrameReader();
  for (let next = visit.ask('next', { job }), done = false; !done; ) {
    const chunk = await next;
    done = chunk.done;
    if (!done) next = visit.ask('next', { job });
    next.catch(() => {}); // the next round reports it
    passed?.(chunk.passed);
    yield reader
      .push(chunk.bytes)
      .flatMap((frame) => rowsIn(frame).map(({ head, entries }) => ({ head, entries, kind: frame.kind })));
  }
}

/** The rows that a read selects, without those that only stand for their table. */
export async function* selectRows(
  visit: Visit,
  request: Request<'read'>,
  progress?: Progress,
): AsyncGenerator<StoredRow[]> {
  yield* rowsOfJob(visit, await visit.ask('read', request), progress);
}

export async function* rowsOfJob(
  visit: Visit,
  { job, rows }: Reply<'read'>,
  progress?: Progress,
): AsyncGenerator<StoredRow[]> {
  for await (const batch of download(visit, job, (passed) => progress?.advance(passed, rows)))
    yield batch.filter(hasValue);
}

/** Reads counters as they stood at that time of the clock that they were written by. */
export function valuesAt(now: number): RowValues {
  return new RowValues({ ...realRuntime, now: () => now });
}

/** Reads counters by the member's clock, as it stands before the rows are asked for. */
export async function valuesOf(visit: Visit, table: string): Promise<RowValues> {
  return valuesAt((await visit.ask('describe', { table })).now);
}
