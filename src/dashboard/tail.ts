import type { ServerResponse } from 'node:http';
import type { Server, Socket } from 'node:net';
import { download } from '../admin/downloads.js';
import type { StoredRow } from '../admin/frames.js';
import { RowValues } from '../admin/rows.js';
import { KIB } from '../base/limits.js';
import type { AdminClient } from './admin-client.js';
import { explain, ofJob } from './failures.js';
import type { Mask } from './mask.js';
import type { ChangeView, TailView } from './shapes.js';
import type { TailLease } from './tail-leases.js';

/** The page gets the latest of a table's changes this often, and a count of the rest. */
const LINE_MS = 200;
const CHANGES_A_LINE = 50;
/** The server asks for each renewal, since a browser slows the timers of a hidden tab. */
const RENEW_MS = 1000;
const MAX_SHOWN_BYTES = 64 * KIB;

/** Answers with a line of JSON for each few changes, until the browser leaves, its lease ends or its server closes. */
export async function tail(
  client: AdminClient,
  mask: Mask,
  table: string,
  lease: TailLease,
  response: ServerResponse,
): Promise<void> {
  // A response of HTTP/2 never sets `destroyed`.
  let hasLeft = response.destroyed;
  response.once('close', () => {
    hasLeft = true;
  });
  const aheadMs = (await client.ask('describe', { table })).now - Date.now();
  const values = new RowValues(() => Date.now() + aheadMs);
  const { job } = await client.ask('watch', { table });
  const viewOf = (change: StoredRow & { kind: string }): ChangeView => {
    const { head, kind, entries } = change;
    const bytes = entries.reduce((sum, { value }) => sum + (value?.length ?? 0), 0);
    const value = kind === 'set' && bytes <= MAX_SHOWN_BYTES ? values.valueOf(change) : undefined;
    const { label, preview } = mask.row({ table, type: head.type }, { key: entries[0].key, bytes, value });
    return { kind, label, preview: kind === 'set' ? preview : '' };
  };
  const send = (line: TailView): unknown => response.write(`${JSON.stringify(line)}\n`);
  const { server } = (response.socket ?? {}) as Socket & { server?: Server };
  const wasListening = server?.listening;
  let latest: (StoredRow & { kind: string })[] = [];
  let skipped = 0;
  const renewal = { table, member: client.member, lease: lease.id };
  let askedAt = performance.now();
  const timer = setInterval(() => {
    if (response.writableNeedDrain || response.writableEnded) return;
    if (performance.now() - askedAt >= RENEW_MS) {
      askedAt = performance.now();
      send({ changes: [], skipped: 0, renewal });
    }
    if (latest.length === 0 || lease.state() !== 'held') return;
    try {
      send({ changes: latest.map(viewOf), skipped });
      skipped = 0;
    } catch {
      skipped += latest.length;
    }
    latest = [];
  }, LINE_MS);

  let isOurs = false;
  try {
    response.writeHead(200, {
      'content-type': 'application/x-ndjson',
      // nginx would hold the lines back.
      'x-accel-buffering': 'no',
      ...(response.req.httpVersionMajor === 1 && { connection: 'close' }),
    });
    isOurs = true;
    send({ changes: [], skipped, renewal });
    for await (const batch of download(client, job)) {
      if (hasLeft || lease.state() === 'over' || (wasListening && !server?.listening)) break;
      const changes = [...latest, ...batch.filter(({ kind }) => kind !== 'previous')];
      latest = changes.slice(-CHANGES_A_LINE);
      skipped += changes.length - latest.length;
    }
  } catch (error) {
    if (isOurs && !response.writableEnded) send({ changes: [], skipped, error: explain(ofJob(error)).message });
  } finally {
    clearInterval(timer);
    if (isOurs) response.end();
    client.ask('end', { job }).catch(() => {});
  }
}
