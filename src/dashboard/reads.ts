import { rowsOfJob } from '../admin/downloads.js';
import type { StoredRow } from '../admin/frames.js';
import type { Browse, Browsed, Request } from '../admin/protocol.js';
import { codeOf } from '../base/error.js';
import type { AdminClient } from './admin-client.js';
import { MemberLeft, ofJob } from './failures.js';

/** Rejects with `MemberLeft` if the request names a member, and that cannot serve it. */
export async function browseOn(client: AdminClient, request: Browse): Promise<Browsed & { member: string }> {
  const { member } = request;
  try {
    const reply = await client.ask('browse', request);
    return { ...reply, member: reply.member ?? member ?? client.member };
  } catch (error) {
    // A client takes the last member that served it for its own, until another has.
    const isOwn = member === client.member && !['TIMEOUT', 'NODE_DOWN'].includes(codeOf(error) ?? '');
    throw member === undefined || isOwn ? error : new MemberLeft(error);
  }
}

/** Whole rows, as the answering member holds them. */
export async function readRows(client: AdminClient, request: Request<'read'>): Promise<StoredRow[]> {
  const job = await client.ask('read', request);
  const rows: StoredRow[] = [];
  try {
    for await (const batch of rowsOfJob(client, job)) rows.push(...batch);
  } catch (error) {
    throw ofJob(error);
  }
  return rows;
}
