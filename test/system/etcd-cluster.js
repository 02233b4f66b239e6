import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Etcd3 } from 'etcd3';
import { expect, onTestFinished } from 'vitest';
import { startProcess } from '../services/processes.js';
import { freePort } from '../support/network.js';
import { eventually, scratchFolder } from '../support/nodes.js';

/** A real etcd on loopback, once it has a leader. */
export async function startEtcd(size) {
  await promisify(execFile)('etcd', ['--version']);
  const folder = scratchFolder();
  const members = [];
  for (let at = 0; at < size; at++) {
    const [host, peer] = [`127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
    members.push({ name: `m${at}`, host, peer });
  }
  for (const member of members) {
    member.start = (data = member.name) => {
      const flags = {
        name: member.name,
        'data-dir': join(folder, data),
        'listen-client-urls': `http://${member.host}`,
        'advertise-client-urls': `http://${member.host}`,
        'listen-peer-urls': member.peer,
        'initial-advertise-peer-urls': member.peer,
        'initial-cluster': members.map(({ name, peer }) => `${name}=${peer}`).join(),
      };
      const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
      member.process = startProcess('etcd', args, { ETCD_UNSUPPORTED_ARCH: process.arch });
    };
    member.start();
  }
  const hosts = members.map(({ host }) => host);
  const ask = async (host, request) => {
    const client = new Etcd3({ hosts: host, defaultCallOptions: () => ({ deadline: Date.now() + 2000 }) });
    return request(client).finally(() => client.close());
  };
  const leader = () =>
    eventually(async () => {
      const leads = async (member) => {
        const { leader, header } = await ask(member.host, (client) => client.maintenance.status());
        expect(leader).toBe(header.member_id);
        return member;
      };
      return Promise.any(members.map(leads));
    });
  await leader();
  for (const host of hosts) await eventually(() => ask(host, (client) => client.get('any').exec()));
  const client = new Etcd3({ hosts });
  onTestFinished(() => client.close());
  return { hosts, members, leader, client };
}
