import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { eventually, SECRET } from '../support/nodes.js';
import { expectCluster, expectHealthy, expectProblem, Lan, loneHost, statusesOf } from './discovery-lan.js';

const OTHER_SECRET = 'the secret of some other cluster';
const IGNORED = 'Ignored an announcement of another cluster or secret';
const GROUPS = { gossip: ['239.255.43.70', 4370], mdns: ['224.0.0.251', 5353] };

const atLeast = (count, list) => eventually(async () => expect((await list()).length).toBeGreaterThanOrEqual(count));

describe.each(['gossip', 'mdns'])('%s', (name) => {
  const options = (more, own) => ({
    secret: SECRET,
    discovery: { [name]: { intervalMs: 200, ...own } },
    joinTimeoutMs: 100,
    ...more,
  });

  test('a node on another host, and one on the same, hold the rows once they are ready', async () => {
    const lan = new Lan();
    const [one, two] = [lan.add(), lan.add()];
    const a = await one.node({ secret: SECRET, discovery: name, joinTimeoutMs: 100 });
    await a.set('ann', 1);
    const joiners = [two, one].map((host) => host.node({ secret: SECRET, discovery: name, joinTimeoutMs: 60_000 }));
    const [b, c] = await Promise.all(joiners);
    for (const node of [b, c]) {
      await node.ready();
      expect(await node.get('ann')).toBe(1);
    }
    await expectCluster(a, b, c);
    expect(await b.problems()).toEqual([]);
    await b.close();
    await eventually(async () => expect(await b.handles()).toEqual([]));
  });

  test('another secret or cluster is not dialled, and a secret in rotation is', async () => {
    const lan = new Lan();
    const [a, rotated, ...strangers] = await Promise.all([
      lan.add().node(options()),
      lan.add().node(options({ secret: ['the secret that comes next', SECRET] })),
      lan.add().node(options({ secret: OTHER_SECRET })),
      lan.add().node(options({ cluster: 'blog' })),
    ]);
    for (const stranger of strangers) {
      await atLeast(6, () => stranger.lines(IGNORED));
      await stranger.ready();
      expect(await stranger.lines('A peer refused the secret')).toEqual([]);
      expect(await stranger.lines('Could not link with a node')).toEqual([]);
    }
    await expectCluster(a, rotated);
  });

  test('a host on two networks announces its own address on each', async () => {
    const [left, right] = [new Lan(1), new Lan(2)];
    const middle = right.add({ host: left.add(), device: 'eth1' });
    const ears = [left.add().program(), right.add().program()];
    await Promise.all(ears.map((ear, index) => ear.join(...GROUPS[name], `10.${index + 1}.0.2`)));
    await middle.node(options());
    for (const [index, ear] of ears.entries()) {
      const hosts = async () => (await ear.heard()).join().match(/10\.\d\.0\.1(?=:)/g) ?? [];
      await atLeast(2, hosts);
      expect(new Set(await hosts())).toEqual(new Set([`10.${index + 1}.0.1`]));
    }
  });

  test('nothing leaves by the default interface while the chosen one is missing or cannot join', async () => {
    const [open, closed] = [new Lan(1), new Lan(2)];
    const host = open.add();
    host.ip('route add default dev eth0');
    const ear = open.add().program();
    await ear.join(...GROUPS[name], '10.1.0.2');
    const a = await host.node(options({}, { interface: 'eth1' }));
    await expectProblem(a, new RegExp(`^discovery: ${name} is failing. No interface matches eth1`));

    const allowGroups = (count) =>
      execFileSync('ip', ['netns', 'exec', host.name, 'tee', '/proc/sys/net/ipv4/igmp_max_memberships'], {
        input: String(count),
      });
    allowGroups(0);
    closed.add({ host, device: 'eth1' });
    await expectProblem(a, /Cannot multicast to .* from 10\.2\.0\.1: addMembership/);
    allowGroups(20);
    await expectCluster(a, await closed.add().node(options()));
    await eventually(async () => expect(await a.problems()).toEqual([]));
    expect(await ear.heard()).toEqual([]);
  });

  test('a host with no network finds its own nodes, and other hosts once it has one', async () => {
    const host = loneHost();
    const [a, b] = await Promise.all([host.node(options()), host.node(options())]);
    await expectCluster(a, b);
    const lan = new Lan();
    lan.add({ host });
    await expectCluster(a, b, await lan.add().node(options()));
  });

  test('the only node stays ok, with a network or without', async () => {
    const alone = { secret: SECRET, discovery: name, joinTimeoutMs: 1 };
    const nodes = await Promise.all([new Lan().add(), loneHost()].map((host) => host.node(alone)));
    expect(await Promise.all(nodes.map(statusesOf))).toEqual([['ok'], ['ok']]);
  });

  test('a network with only IPv6 shows in health() until it has IPv4', async () => {
    const host = new Lan().add({ ipv6: true });
    const node = await host.node(options());
    await expectProblem(node, /would not find other nodes. It needs IPv4/);
    host.ip('address add 10.1.0.1/24 dev eth0');
    await expectHealthy(node);
  });

  test('a port that is taken shows in health() until it is free', async () => {
    const host = new Lan().add();
    const holder = host.program();
    await holder.join(...GROUPS[name], '10.1.0.1', false);
    const a = await host.node(options());
    await expectProblem(a, /Cannot use UDP port \d+: .*EADDRINUSE/);
    await holder.leave();
    await eventually(async () => expect(await a.problems()).toEqual([]));
  });

  test('damaged packets do no harm, an altered address is not dialled, and no packet shows the secret', async () => {
    const lan = new Lan();
    const [one, two] = [lan.add(), lan.add()];
    const ear = two.program();
    await ear.join(...GROUPS[name], '10.1.0.2');
    const a = await one.node(options());
    const real = await eventually(async () => {
      const packet = (await ear.heard()).find((text) => text.includes('10.1.0.1:'));
      expect(packet).toBeDefined();
      return packet;
    });
    expect(real).not.toContain(SECRET);

    const cut = Array.from({ length: 20 }, (_, step) => real.slice(0, Math.floor((real.length * step) / 20)));
    const odd = ['null', '[]', '{"address":"10.1.0.2:1","proofs":[null,7,"é"]}'].map((json) => `tablemesh 1 ${json}`);
    await ear.multicast(...GROUPS[name], [...cut, ...odd, '\xff'.repeat(1400)]);
    await ear.multicast(...GROUPS[name], [real.replace('10.1.0.1:', '10.1.0.2:')]);
    await atLeast(1, () => a.lines(IGNORED));
    await expectCluster(a, await two.node(options()));
    expect(await a.lines('Could not reach a peer')).toEqual([]);
  });
});

test('an mDNS browser sees a DNS-SD service, and sees it withdrawn', async () => {
  const lan = new Lan();
  const a = await lan.add().node({ secret: SECRET, discovery: 'mdns', listen: '0.0.0.0:5000', joinTimeoutMs: 100 });
  await a.ready();
  const browser = lan.add().program();
  await browser.browse('10.1.0.2', '_TableMesh._tcp.local');
  await atLeast(4, browser.heard);
  const [pointer, service, text, address] = await browser.heard();
  expect(pointer).toMatchObject({ type: 'PTR', name: '_tablemesh._tcp.local', ttl: 120 });
  expect(service).toMatchObject({ type: 'SRV', name: pointer.data, data: { port: 5000 } });
  expect(text).toMatchObject({ type: 'TXT', name: pointer.data });
  expect(address).toMatchObject({ type: 'A', name: service.data.target, data: '10.1.0.1' });
  await a.close();
  await eventually(async () => expect(await browser.heard()).toContainEqual({ ...pointer, ttl: 0 }));
});
