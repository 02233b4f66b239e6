import { type FrameKind, FrameReader, rowsIn, type StoredRow } from './frames.js';
import type { Reply, Request, RequestName } from './protocol.js';
import { hasValue, RowValues } from './rows.js';

/** Whoever asks a member. */
interface Requester {
  ask<Name extends RequestName>(name: Name, request: Request<Name>): Promise<Reply<Name>>;
}

interface ProgressListener {
  advance(passed: number, rows: number): void;
}

/** The rows of a job, a chunk at a time. The member prepares the next while this one is handled, and no more. */
export async function* download(
  client: Requester,
  job: number,
  passed?: (rows: number) => void,
): AsyncGenerator<(StoredRow & { kind: FrameKind })[]> {
  const reader = new FrameReader();
  for (let next = client.ask('next', { job }), done = false; !done; ) {
    const chunk = await next;
    done = chunk.done;
    if (!done) next = client.ask('next', { job });
    next.catch(() => {}); // the next round reports it
    passed?.(chunk.passed);
    yield reader
      .push(chunk.bytes)
      .flatMap((frame) => rowsIn(frame).map(({ head, entries }) => ({ head, entries, kind: frame.kind })));
  }
}

/** The rows that a read selects, without those that only stand for their table. */
export async function* selectRows(
  client: Requester,
  request: Request<'read'>,
  progress?: ProgressListener,
): AsyncGenerator<StoredRow[]> {
  yield* rowsOfJob(client, await client.ask('read', request), progress);
}

export async function* rowsOfJob(
  client: Requester,
  { job, rows }: Reply<'read'>,
  progress?: ProgressListener,
): AsyncGenerator<StoredRow[]> {
  for await (const batch of download(client, job, (passed) => progress?.advance(passed, rows)))
    yield batch.filter(hasValue);
}

/** Reads counters as they stood at that time of the clock that they were written by. */
export function valuesAt(now: number): RowValues {
  return new RowValues(() => now);
}

/** Reads counters by the member's clock, as it stands before the rows are asked for. */
export async function valuesOf(client: Requester, table: string): Promise<RowValues> {
  return valuesAt((await client.ask('describe', { table })).now);
}
