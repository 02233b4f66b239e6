// A process inside a network namespace, which does what discovery-lan.js tells it.
import { execFileSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { cpSync, readlinkSync } from 'node:fs';
import { promisify } from 'node:util';
import makeMdns from 'multicast-dns';
import { createNode } from 'tablemesh';
import { consul, dns, gossip, kubernetes, mdns } from 'tablemesh/discovery';

for (const space of ['net', 'mnt']) {
  if (readlinkSync(`/proc/self/ns/${space}`) === readlinkSync(`/proc/${process.ppid}/ns/${space}`))
    throw new Error(`This program multicasts and mounts, so it needs a ${space} namespace of its own.`);
}

const strategies = { consul, dns, gossip, kubernetes, mdns };
const lines = [];
const method = (level) => [level, (fields, message) => lines.push({ ...fields, level, message })];
const logger = Object.fromEntries(['debug', 'info', 'warn', 'error'].map(method));
const heard = [];
const statuses = new Set();
let node;
let openedAt;
let socket;
let browser;

const commands = {
  /** `discovery` may be `{ strategy: options }`, for the function of that name. */
  open({ discovery, ...options }) {
    const [[name, given] = []] = typeof discovery === 'object' ? Object.entries(discovery) : [];
    node = createNode({ logger, ...options, discovery: name ? strategies[name](given) : discovery });
    openedAt = performance.now();
    const sample = () => statuses.add(node.health().status);
    node.ready().then(
      () => sample() && setInterval(sample, 10).unref(),
      () => {},
    );
  },
  history: () => ({ statuses: [...statuses], forMs: statuses.size > 0 ? performance.now() - openedAt : 0 }),
  identity: () => ({ id: node.id, port: Number(node.address.split(':').at(-1)) }),
  /** The first answer of a strategy. Nothing dials what it gives. */
  list(name, options, context) {
    const stop = new AbortController();
    return new Promise((found, failed) => {
      strategies[name](options)
        .search({ address: '0.0.0.0:4000', ...context, signal: stop.signal, found })
        .then(found, failed);
    }).finally(() => stop.abort());
  },
  ready: () => node.ready(),
  close: () => node.close(),
  online: () => node.members().filter(({ status }) => status === 'online'),
  problems: () => node.health().problems,
  lines: (message) => lines.filter((line) => line.message === message),
  get: (key) => node.table('rows').get(key),
  count: (table, key) => node.counters(table).get(key),
  fetch: (url, request) =>
    fetch(url, request).then(async (response) => ({ status: response.status, text: await response.text() })),
  set(key, value) {
    node.table('rows').set(key, value);
    return node.flush();
  },
  /** The sockets and timers that would keep this process alive, but for its channel and standard streams. */
  handles: () => process.getActiveResourcesInfo().filter((name) => /UDP|TCP|Timeout/.test(name)),

  useResolver: (file) => void execFileSync('mount', ['--bind', file, '/etc/resolv.conf']),
  useServiceAccount(folder) {
    execFileSync('mount', ['-t', 'tmpfs', 'none', '/var/run']);
    cpSync(folder, '/var/run/secrets/kubernetes.io/serviceaccount', { recursive: true });
  },

  /** Joins a multicast group, as another program on the network would. */
  async join(group, port, ip, reuseAddr = true) {
    socket = createSocket({ type: 'udp4', reuseAddr }).on('message', (packet) => heard.push(packet.toString('latin1')));
    await once(socket.bind(port), 'listening');
    socket.addMembership(group, ip);
    socket.setMulticastInterface(ip);
  },
  async multicast(group, port, packets) {
    for (const packet of packets) await promisify(socket.send).call(socket, Buffer.from(packet, 'latin1'), port, group);
  },
  leave: () => void socket.close(),
  browse(ip, name) {
    browser ??= makeMdns({ interface: ip, bind: '0.0.0.0' }).on('response', ({ answers }) => heard.push(...answers));
    browser.query(name, 'PTR');
  },
  heard: () => heard,
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, command, args }) => {
  try {
    process.send({ id, result: await commands[command](...args) });
  } catch (error) {
    process.send({ id, error: error.stack });
  }
});
