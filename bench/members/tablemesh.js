// One node, through the public API. What no peer has a counterpart of is in tablemesh-work.js.
import { HOST } from '../harness/servers.js';
import { until } from '../harness/until.js';
import { readerOf, setAndGet, timeGets, timeSets } from './local-work.js';
import { timed } from './meters.js';
import { replicatedWork } from './replicated-work.js';
import { tablemeshWork, WAIT } from './tablemesh-work.js';

export { memory, stopWatching, watchMemory, watchPauses } from './meters.js';

const held = { node: undefined, table: undefined };
let setup;
let createNode;
let natsTransport;
let replicaCount = 0;

export async function open(given) {
  setup = given;
  ({ createNode } = await import(setup.library ?? 'tablemesh'));
  if (setup.nats) ({ natsTransport } = await import('tablemesh/nats'));
  if (setup.auditMs) {
    // The only setting that is not public. It is for the node that asks for audits, never the one that is measured.
    const { DEFAULT_SETTINGS } = await import('../../dist/base/settings.js');
    DEFAULT_SETTINGS.auditMs = setup.auditMs;
  }
}

async function start(options) {
  held.node = createNode(options);
  held.table = held.node.table('rows', setup.table);
  await held.node.ready(WAIT);
}

function clustered(peers) {
  const { secret, nats, node } = setup;
  // The first node has nobody to wait for.
  if (nats) return { secret, transport: natsTransport({ servers: nats }), ...(!peers && { joinTimeoutMs: 1 }) };
  return { secret, listen: `${HOST}:0`, peers, ...node };
}

const work = replicatedWork({
  size: () => held.table.size,
  getMany: (keys) => readerOf(held.table).getMany(keys),
  setMany(keys, rows, from, to) {
    const { table } = held;
    for (let at = from; at < to; at++) table.set(keys[at], rows[at]);
  },
  /** `flush` does not wait for a peer that is offline, and that peer would catch up before its rows are checked. */
  async settle() {
    const { copies } = await held.node.flush(WAIT);
    if (copies <= replicaCount) throw new Error(`Only ${copies - 1} of ${replicaCount} replicas acknowledged.`);
  },
});
export default { ...work, ...tablemeshWork(held) };

export async function local({ count, ...shape }) {
  const node = createNode();
  const registry = setup.metrics && (await registryOf(node));
  const figures = await setAndGet(node.table('rows'), count, shape);
  if (registry && !(await registry.metrics()).includes(`} ${count}\n`)) throw new Error('No metric counts the rows.');
  await node.close();
  return figures;
}

async function registryOf(node) {
  const [{ Registry }, { registerMetrics }] = await Promise.all([
    import('prom-client'),
    import('tablemesh/prometheus'),
  ]);
  const registry = new Registry();
  registerMetrics(node, registry);
  return registry;
}

/** The rows arrive over a link, from a node that is gone before the clock starts. */
export async function firstGet({ count, ...shape }) {
  const source = createNode(clustered());
  await source.ready(WAIT);
  timeSets(source.table('rows'), count, shape);
  await start(clustered([source.address]));
  await source.close(WAIT);
  const { first } = timeGets(held.table, count, 0);
  await held.node.close();
  return first;
}

export async function found() {
  await start(clustered());
  return held.node.address;
}

export function join({ address }) {
  return timed(() => start(clustered([address])));
}

export function startFrom({ dataDir }) {
  return timed(() => start({ dataDir }));
}

export async function linked({ replicas }) {
  replicaCount = replicas;
  const online = () => held.node.members().filter(({ status }) => status === 'online').length;
  await until(`${replicas} peers to be online`, () => online() === replicas + 1);
}

export function leave() {
  return held.node.close(WAIT);
}

export function dump({ path }) {
  return timed(() => held.table.dump(path, WAIT));
}

export async function restore({ path }) {
  await start();
  return timed(() => held.table.restore(path, WAIT));
}
