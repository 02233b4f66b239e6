import type { ServerResponse } from 'node:http';
import type { Server, Socket } from 'node:net';
import { download } from '../admin/downloads.js';
import type { StoredRow } from '../admin/frames.js';
import { RowValues } from '../admin/rows.js';
import { messageOf } from '../base/error.js';
import { KIB } from '../base/limits.js';
import { realRuntime } from '../base/real-runtime.js';
import type { Mask } from './mask.js';
import type { ChangeView, TailView } from './shapes.js';
import type { Source } from './source.js';

/** The page gets the latest of a table's changes this often, and a count of the rest. */
const LINE_MS = 200;
const CHANGES_A_LINE = 50;
const MAX_SHOWN_BYTES = 64 * KIB;

/** Answers with a line of JSON for each few changes, until the browser leaves or its server closes. */
export async function tail(source: Source, mask: Mask, table: string, response: ServerResponse): Promise<void> {
  // A response of HTTP/2 never sets `destroyed`.
  let hasLeft = response.destroyed;
  response.once('close', () => {
    hasLeft = true;
  });
  const aheadMs = (await source.ask('describe', { table })).now - Date.now();
  const values = new RowValues({ ...realRuntime, now: () => Date.now() + aheadMs });
  const { job } = await source.ask('watch', { table });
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
  const timer = setInterval(() => {
    if (latest.length === 0 || response.writableNeedDrain || response.writableEnded) return;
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
    send({ changes: [], skipped });
    for await (const batch of download(source, job)) {
      if (hasLeft || (wasListening && !server?.listening)) break;
      const changes = [...latest, ...batch.filter(({ kind }) => kind !== 'previous')];
      latest = changes.slice(-CHANGES_A_LINE);
      skipped += changes.length - latest.length;
    }
  } catch (error) {
    if (isOurs && !response.writableEnded) send({ changes: [], skipped, error: messageOf(error) });
  } finally {
    clearInterval(timer);
    if (isOurs) response.end();
    source.ask('end', { job }).catch(() => {});
  }
}
