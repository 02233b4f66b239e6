// A client of etcd's leader. Its counter is the revision, since one put is the least that gives each caller its own number.

import { Etcd3 } from 'etcd3';
import { until } from '../../dist/cli/bench/measure.js';
import { timeIncrements } from './increments.js';

let clients;
let made = 0;

export function open({ hosts }) {
  clients = hosts.map((host) => new Etcd3({ hosts: host }));
}

export async function increments(plan) {
  let leader;
  let revision;
  const put = async (client) => Number((await client.put('total').value('1')).header.revision);
  await until('etcd to have a leader', async () => {
    const statuses = await Promise.all(clients.map((client) => client.maintenance.status().catch(() => undefined)));
    leader = clients[statuses.findIndex((status) => status && status.leader === status.header.member_id)];
    revision = await (leader && put(leader).catch(() => undefined));
    return revision;
  });
  const before = revision - made;
  made += plan.count;
  return timeIncrements(plan, async () => (await put(leader)) - before);
}
