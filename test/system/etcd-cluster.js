import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Etcd3 } from 'etcd3';
import { expect, onTestFinished } from 'vitest';
import { startProcess } from '../services/processes.js';
import { freePort } from '../support/network.js';
import { eventually, scratchFolder } from '../support/nodes.js';

const run = promisify(execFile);

/** One certificate that is the authority, the server's and the client's. */
async function makeCertificate(folder, names) {
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const request = `req -x509 -newkey rsa:2048 -nodes -subj /CN=etcd -addext subjectAltName=${names}`;
  await run('openssl', [...request.split(' '), '-keyout', key, '-out', cert]);
  const credentials = {
    rootCertificate: readFileSync(cert),
    certChain: readFileSync(cert),
    privateKey: readFileSync(key),
  };
  return {
    flags: { 'cert-file': cert, 'key-file': key, 'trusted-ca-file': cert, 'client-cert-auth': true },
    connection: { credentials, grpcOptions: { 'grpc.ssl_target_name_override': 'etcd' } },
  };
}

/** Resolves once every thread has stopped, which is some time after the signal is sent. */
function freeze({ pid, signal }) {
  signal('SIGSTOP');
  return eventually(() => {
    for (const thread of readdirSync(`/proc/${pid}/task`))
      expect(readFileSync(`/proc/${pid}/task/${thread}/stat`, 'utf8')).toMatch(/\) T /);
  });
}

/** Flags for an etcd that `fill` can fill. */
export const SMALL = { 'quota-backend-bytes': 1024 * 1024 };

/** Writes until etcd is out of space. */
export async function fill({ hosts }) {
  // One of its own, since etcd3 stops using a member that has failed a few times.
  const client = new Etcd3({ hosts });
  onTestFinished(() => client.close());
  const write = async () => {
    for (;;) await client.put('filler').value(Buffer.alloc(64 * 1024));
  };
  await expect(write()).rejects.toThrow('database space exceeded');
}

/** A real etcd on loopback, once it has a leader. `names` are those of its certificate. */
export async function startEtcd(
  size,
  { tls = false, names = 'DNS:etcd,IP:127.0.0.1', flags: more, program = 'etcd' } = {},
) {
  await run(program, ['--version']);
  const folder = scratchFolder();
  const { flags: tlsFlags, connection } = tls ? await makeCertificate(folder, names) : {};
  const scheme = tls ? 'https' : 'http';
  const members = [];
  for (let at = 0; at < size; at++) {
    const [host, peer] = [`127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
    members.push({ name: `m${at}`, host, peer });
  }
  for (const member of members) {
    member.start = (data = member.name) => {
      const flags = {
        ...tlsFlags,
        ...more,
        name: member.name,
        'data-dir': join(folder, data),
        'listen-client-urls': `${scheme}://${member.host}`,
        'advertise-client-urls': `${scheme}://${member.host}`,
        'listen-peer-urls': member.peer,
        'initial-advertise-peer-urls': member.peer,
        'initial-cluster': members.map(({ name, peer }) => `${name}=${peer}`).join(),
      };
      const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
      member.process = startProcess(program, args, { ETCD_UNSUPPORTED_ARCH: process.arch });
    };
    member.freeze = () => freeze(member.process);
    member.start();
  }
  const hosts = members.map(({ host }) => host);
  const ask = async (host, request) => {
    const client = new Etcd3({
      ...connection,
      hosts: host,
      defaultCallOptions: () => ({ deadline: Date.now() + 2000 }),
    });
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
  const client = new Etcd3({ ...connection, hosts });
  onTestFinished(() => client.close());
  return { hosts, members, leader, client, connection };
}
