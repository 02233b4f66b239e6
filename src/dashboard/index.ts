import { topicOf } from '../admin/protocol.js';
import { RESERVED } from '../base/limits.js';
import { BOOLEAN } from '../base/options.js';
import { Admin } from '../client/admin.js';
import { checkStoreOptions, clientHostOf, NODE_OR_CLIENT, type NodeOrClient } from '../client/store-options.js';
import { hostOf } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import type { AdminClient } from './admin-client.js';
import { createHandler, type DashboardHandler } from './handler.js';
import { TailLeases } from './tail-leases.js';

export type { DashboardHandler };

const RENEW_TOPIC = `${RESERVED}dashboard:renew`;

export interface DashboardOptions {
  node: NodeOrClient;
  /** Shows the ids and values of sessions, and the values of the config. Default: they are masked. */
  reveal?: boolean;
}

/** A page that shows the cluster and its rows, for any path. It checks no login: mount it behind your own. */
export function dashboard(options: DashboardOptions): DashboardHandler {
  const { node, reveal = false } = checkStoreOptions('dashboard', options, { node: NODE_OR_CLIENT, reveal: BOOLEAN });
  const { connection } = clientHostOf(node) ?? {};
  if (connection) return createHandler(new Admin(connection), { reveal });
  const host = hostOf(node, 'dashboard');
  const { cluster, name: own } = host;
  const { channels } = node as TablemeshNode;
  const leases = host.shared('dashboard leases', () => {
    const made = new TailLeases();
    channels.handle<[string, string]>(RENEW_TOPIC, ([id, scope]) => made.renew(id, scope));
    return made;
  });
  const client: AdminClient = {
    cluster,
    member: own,
    async ask(name, request) {
      // A node answers itself within one turn of the event loop, which a long search would then keep.
      await new Promise(setImmediate);
      return channels.request(own, topicOf(name), request);
    },
    renew: (member, id, scope) => channels.request(member, RENEW_TOPIC, [id, scope]),
  };
  return createHandler(client, { reveal, leases });
}
