import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { Lan, loneHost } from './discovery-lan.js';
import { installed } from './programs.js';

/**
 * A real Consul with ACLs on the first host of a new network. It has HTTP on that host's port 8500 and on a Unix
 * socket, and for other hosts HTTPS on port 8501, which demands a certificate.
 */
export async function startConsul(atEnd, { datacenter = 'east', lan = new Lan(1, atEnd), joins } = {}) {
  const program = installed('consul');
  const host = lan.add({ host: loneHost(atEnd) });
  const folder = host.folder();
  const { key, cert } = selfSigned(`IP:${host.address}`, folder);
  const master = joins?.master ?? randomUUID();
  const socket = `unix://${join(folder, 'agent')}`;
  const config = {
    datacenter,
    primary_datacenter: joins?.datacenter ?? datacenter,
    retry_join_wan: joins ? [joins.host.address] : [],
    disable_update_check: true,
    connect: { enabled: false },
    bind_addr: host.address,
    addresses: { http: `127.0.0.1 ${socket}`, https: host.address },
    ports: { https: 8501 },
    ca_file: cert,
    cert_file: cert,
    key_file: key,
    verify_incoming_https: true,
    acl: { enabled: true, default_policy: 'deny', tokens: { master, agent: master, replication: master } },
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  const server = host.serve(program, ['agent', '-dev', `-config-file=${join(folder, 'config.json')}`]);
  const operator = host.program({}, { atEnd });
  const call = async (method, path, body) => {
    const request = { method, headers: { 'x-consul-token': master }, body: body && JSON.stringify(body) };
    const { status, text } = await operator.fetch(`http://127.0.0.1:8500/v1/${path}`, request);
    if (status !== 200) throw new Error(`Consul answered ${status} to ${path}: ${text}`);
    return text && JSON.parse(text);
  };
  await eventually(async () => (await call('GET', 'health/service/consul'))[0].Node).catch((cause) => {
    throw new Error(`Consul did not start: ${server.output.slice(-3000)}`, { cause });
  });

  return {
    ...{ lan, host, datacenter, master, socket, key, cert, call },
    /** A token with those rules, which `allow` replaces. */
    async token(Rules) {
      const policy = await call('PUT', 'acl/policy', { Name: randomUUID(), Rules });
      const { SecretID } = await call('PUT', 'acl/token', { Policies: [{ ID: policy.ID }] });
      return {
        secret: SecretID,
        allow: (Rules) => call('PUT', `acl/policy/${policy.ID}`, { Name: policy.Name, Rules }),
      };
    },
    registrations: async (name) =>
      Object.values(await call('GET', 'agent/services')).filter(({ Service }) => Service === name),
    /** The URL of each request that the agent answers from now on, by its log. */
    requests(from = server.output.length) {
      return () =>
        Array.from(
          server.output.slice(from).matchAll(/Request finished: method=\w+ url="?([^\s"]+)/g),
          ([, url]) => url,
        );
    },
  };
}
