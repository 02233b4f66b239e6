import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eventually, SECRET, scratchFolder } from '../support/nodes.js';
import { expectCluster, expectHealthy, expectProblem, Lan, statusesOf } from './discovery-lan.js';

/** A real dnsmasq for the domain `test`, on the first host of a new network. */
async function startDns({ ipv6 = false, flags = [] } = {}) {
  const lan = new Lan();
  const folder = scratchFolder();
  const hostsFile = join(folder, 'hosts');
  writeFileSync(hostsFile, '');
  const own = ['--no-daemon', '--conf-file=/dev/null', '--no-resolv', '--no-hosts', '--local=/test/', '--log-queries'];
  const child = lan.add({ ipv6 }).spawn(['dnsmasq', ...own, `--addn-hosts=${hostsFile}`, ...flags]);
  let log = '';
  child.stderr.on('data', (text) => {
    log += text;
  });
  const logs = (words, times, from = log.length) =>
    eventually(() => expect(log.slice(from).split(words).length, log).toBeGreaterThan(times));
  await logs(`read ${hostsFile}`, 1);
  const server = ipv6 ? 'fd00::1' : '10.1.0.1';
  const resolvConf = join(folder, 'resolv.conf');
  writeFileSync(resolvConf, `nameserver ${server}\nsearch test\n`);
  return {
    child,
    lan,
    polled: (times) => logs('query[A] web.test', times),
    /** Replaces the records. Each is `address name`. */
    publish(...records) {
      writeFileSync(hostsFile, records.map((record) => `${record}\n`).join(''));
      child.kill('SIGHUP');
      return logs(`read ${hostsFile}`, 1);
    },
    /** On a new host. */
    async node(options, env) {
      const program = lan.add({ ipv6 }).program(env);
      await program.useResolver(resolvConf);
      await program.open({ secret: SECRET, joinTimeoutMs: 100, ...options });
      return program;
    },
    discovery: (options) => ({ dns: { name: 'web.test', servers: [server], intervalMs: 50, ...options } }),
  };
}

test("TABLEMESH_DISCOVERY=dns looks a short name up through the system's resolver", async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test', '10.1.0.3 web.test');
  const env = { TABLEMESH_DISCOVERY: 'dns', TABLEMESH_DNS_NAME: 'web' };
  const [a, b] = await Promise.all([dns.node({}, env), dns.node({}, env)]);
  await expectCluster(a, b);
  expect((await a.online())[1].address).toBe('10.1.0.3:4370');
});

test('DNS that answers with some of the peers, with none, or not at all drops no link', async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test', '10.1.0.3 web.test', '10.1.0.4 web.test');
  const a = await dns.node({ discovery: dns.discovery({ timeoutMs: 1000 }) });
  const nodes = [a, ...(await Promise.all([1, 2].map(() => dns.node({ listen: '0.0.0.0:4370' }))))];
  await expectCluster(...nodes);

  await dns.publish('10.1.0.3 web.test');
  await dns.polled(3);
  await expectCluster(...nodes);

  await dns.publish();
  await expectProblem(a, /^discovery: dns is failing. Cannot look up web.test: there are no records/);
  await expectCluster(...nodes);

  dns.child.kill('SIGSTOP');
  await expectProblem(a, /timed out after 1000 ms|ETIMEOUT/);
  await expectCluster(...nodes);

  dns.child.kill('SIGCONT');
  await dns.publish('10.1.0.3 web.test');
  await eventually(async () => expect(await a.problems()).toEqual([]));

  dns.child.kill('SIGKILL');
  await expectProblem(a, /ECONNREFUSED/);
  await expectCluster(...nodes);
  for (const node of nodes) expect(await node.lines('A node went down')).toEqual([]);
});

test('DNS that first names only this node is asked again, and the node joins', async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test');
  const a = await dns.node({ discovery: dns.discovery({ port: 5000 }) });
  const b = await dns.node({ listen: '0.0.0.0:5000' });
  await Promise.all([a.ready(), b.ready(), dns.polled(3)]);
  expect(await a.online()).toHaveLength(1);
  await dns.publish('10.1.0.2 web.test', '10.1.0.3 web.test');
  await expectCluster(a, b);
});

test.each([
  ['its own servers', {}],
  ["the system's resolver", { servers: undefined }],
])('a node that finds only AAAA records, through %s, joins over IPv6', async (_, options) => {
  const dns = await startDns({ ipv6: true });
  await dns.publish('fd00::2 web.test', 'fd00::3 web.test');
  const [a, b] = await Promise.all([1, 2].map(() => dns.node({ discovery: dns.discovery(options) })));
  await expectCluster(a, b);
  expect((await a.online())[1].address).toBe('[fd00::3]:4370');
  expect(await a.problems()).toEqual([]);
});

test.each([
  ['its own servers', {}],
  ["the system's resolver", { servers: undefined }],
])('SRV records, through %s, give each node its port, though one target does not resolve', async (_, options) => {
  const name = '_mesh._tcp.test';
  const flags = ['gone.test,5000', 'b.test,5001', 'c.test,5002'].map((target) => `--srv-host=${name},${target}`);
  const dns = await startDns({ flags });
  await dns.publish('10.1.0.3 b.test', '10.1.0.4 c.test');
  const nodes = await Promise.all([
    dns.node({ discovery: dns.discovery({ name, ...options }) }),
    dns.node({ listen: '0.0.0.0:5001' }),
    dns.node({ listen: '0.0.0.0:5002' }),
  ]);
  await expectCluster(...nodes);
  expect(await nodes[0].problems()).toEqual([]);
});

test('a server that refuses the name, and a type that has no records, show in health()', async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test');
  await expectProblem(await dns.node({ discovery: dns.discovery({ name: 'web.invalid' }) }), /EREFUSED/);
  await expectProblem(await dns.node({ discovery: dns.discovery({ type: 'AAAA' }) }), /there are no records/);
});

test('the only node stays ok, by its own address or the one that it advertises, and so does a guest', async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test', '10.1.0.3 named.test', '10.1.0.4 hosting.test');
  const nodes = [
    await dns.node({ discovery: dns.discovery() }),
    await dns.node({
      discovery: dns.discovery({ name: 'named.test' }),
      listen: '0.0.0.0:4370',
      advertise: 'named:4370',
    }),
    await dns.node({ discovery: dns.discovery({ name: 'hosting.test' }) }),
  ];
  await nodes[2].ready();
  nodes.push(await dns.node({ discovery: dns.discovery({ name: 'hosting.test' }) }));
  expect(await Promise.all(nodes.map(statusesOf))).toEqual(Array(4).fill(['ok']));
  await expectCluster(nodes[2], nodes[3]);
});

test("a balancer's address that leads back to the node shows in health(), until the name gives the node's own", async () => {
  const dns = await startDns();
  await dns.publish('10.9.0.1 web.test');
  const host = dns.lan.add();
  host.ip('route add local 10.9.0.1 dev lo');
  const node = await host.node({ secret: SECRET, discovery: dns.discovery() });
  expect(await statusesOf(node)).toEqual(['degraded']);
  expect(await node.problems()).toEqual([
    expect.stringMatching(
      /^discovery: dns would not find other nodes. web.test gives 10.9.0.1:4370, but not this node/,
    ),
  ]);
  await dns.publish('10.1.0.2 web.test');
  await expectHealthy(node);
});

test('workers that reach each other but no other host say so, until they do', async () => {
  const dns = await startDns();
  await dns.publish('10.1.0.2 web.test', '10.1.0.3 web.test');
  const [host, other] = [dns.lan.add(), dns.lan.add()];
  const options = { secret: SECRET, joinTimeoutMs: 100, discovery: dns.discovery({ port: 4370 }) };
  const workers = [await host.node(options), await host.node({ ...options, listen: '0.0.0.0:0' })];
  await expectCluster(...workers);
  for (const worker of workers) await expectProblem(worker, /^peers: cut off from other hosts.* 10.1.0.3:4370: /);
  await expectCluster(...workers, await other.node(options));
  for (const worker of workers) await expectHealthy(worker);
});
