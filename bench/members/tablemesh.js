// One node, through the public API. What no peer has a counterpart of is in tablemesh-work.js.
import { timed } from '../../dist/cli/bench/measure.js';
import { nodeWork, WAIT } from '../../dist/cli/bench/node-work.js';
import { HOST } from '../harness/servers.js';
import { boardWork } from './board.js';
import { setAndGet, timeGets, timeSets } from './local-work.js';
import { rowsOf } from './rows.js';
import { tablemeshWork } from './tablemesh-work.js';

export { memory, resident, stopWatching, watchMemory, watchPauses } from './meters.js';

const held = { node: undefined, table: undefined };
let setup;
let createNode;
let natsTransport;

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

function openNode(options) {
  held.node = createNode(options);
  held.table = held.node.table('rows', setup.table);
  return held;
}

function clustered(peers) {
  const { secret, nats, node } = setup;
  // The first node has nobody to wait for.
  if (nats) return { secret, transport: natsTransport({ servers: nats }), ...(!peers && { joinTimeoutMs: 1 }) };
  return { secret, listen: `${HOST}:0`, peers, ...node };
}

const work = nodeWork({
  open: openNode,
  clustered,
  rowsOf,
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
  await work.start(clustered([source.address]));
  await source.close(WAIT);
  const { first } = timeGets(held.table, count, 0, shape);
  await held.node.close();
  return first;
}

export function startFrom({ dataDir }) {
  return timed(() => work.start({ dataDir }));
}

let board;
const BEST_FIRST = { by: 'points', reverse: true };

export const { fillBoard, timeBoard } = boardWork({
  setMany(players) {
    board ??= createNode().table('board', { key: 'id', indexes: [{ field: 'points', ordered: true }] });
    board.insert(players);
  },
  top: () => board.range({ by: 'points', reverse: true, limit: 10 }).map(({ id }) => id),
  rank: (id) => board.rank(id, BEST_FIRST),
});
