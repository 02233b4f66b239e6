import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { loadDependency } from '../base/dependency.js';
import { messageOf, TablemeshError } from '../base/error.js';
import { formatAddress, type HostAndPort, parseAddress } from '../cluster/address.js';
import { registerMetrics } from '../integrations/prometheus/index.js';
import requireClient from '../integrations/prometheus/require-client.cjs';
import type { TablemeshNode } from '../node/node.js';
import type { ScheduledBackups } from './scheduled-backups.js';

const BACKUP_METRICS: readonly [name: string, help: string, read: (backups: ScheduledBackups) => number][] = [
  [
    'last_success_timestamp_seconds',
    'When the last good backup was begun, or 0.',
    ({ latestAt = 0 }) => latestAt / 1000,
  ],
  ['failures_total', 'Backups that failed.', ({ failures }) => failures],
  ['overdue', '1 while a backup is overdue, and otherwise 0.', ({ isOverdue }) => Number(isOverdue)],
];

/** Answers `/metrics` and `/health` for `serve`. Returns the bound address. */
export async function serveMetrics(node: TablemeshNode, address: string, backups?: ScheduledBackups): Promise<string> {
  const { Counter, Gauge, Registry, collectDefaultMetrics } = loadDependency<typeof import('prom-client')>(
    'prometheus',
    'prom-client',
    requireClient,
  );
  const registry = new Registry();
  registerMetrics(node, registry);
  collectDefaultMetrics({ register: registry });
  for (const [name, help, read] of backups ? BACKUP_METRICS : []) {
    const collect = (): void => {
      metric.reset();
      metric.inc(read(backups as ScheduledBackups));
    };
    const configuration = { name: `tablemesh_backup_${name}`, help, registers: [registry], collect };
    const metric = name.endsWith('_total') ? new Counter(configuration) : new Gauge(configuration);
  }
  const server = createServer((request, response) => {
    const answer = (status: number, type: string, body: string): unknown =>
      response.writeHead(status, { 'content-type': type }).end(body);
    const path = request.url?.split('?')[0];
    if (path === '/metrics') {
      registry.metrics().then(
        (text) => answer(200, registry.contentType, text),
        (error) => answer(500, 'text/plain', messageOf(error)),
      );
    } else if (path === '/health') {
      const health = node.health();
      answer(health.status === 'down' ? 503 : 200, 'application/json', JSON.stringify(health));
    } else {
      answer(404, 'text/plain', 'There are /metrics and /health.\n');
    }
  });
  await once(server.listen(parseAddress(address) as HostAndPort), 'listening').catch((cause) => {
    throw new TablemeshError(
      'LISTEN_FAILED',
      `Cannot listen on ${address}: ${messageOf(cause)}. Choose another --metrics.`,
      { cause },
    );
  });
  // A connection that could not be accepted is no reason to stop the member.
  server.on('error', () => {});
  const bound = server.address() as AddressInfo;
  return formatAddress(bound.address, bound.port);
}
