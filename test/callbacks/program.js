// Does one thing from inside each of the named sites. It prints a site once it has come through, and handles no
// uncaught error, so that one ends it.
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { createNode } from 'tablemesh';
import { CLUSTER_SITES, SITES } from './sites.js';

const [action, root, secret, ...names] = process.argv.slice(2);
const THROWN = new Error('The listener failed.');
const UNPRINTABLE = Object.create(null);
/** A listener that writes may be called again for that. */
const MOST_ACTS = 5;

/** The package's own errors, and the listener's, are answers. Any other is a fault. */
function allow(error) {
  if (error !== THROWN && error !== UNPRINTABLE && error?.name !== 'TablemeshError') throw error;
}

const ACTIONS = {
  aborts: ({ controller }) => controller.abort(),
  closes: ({ node }) => void node.close().catch(allow),
  clears: ({ node, services }) => {
    const own = services.filter((one) => 'table' in one).map((one) => one.table);
    for (const table of [node.table('rows'), node.cache('pages'), ...own]) table.clear();
  },
  drops: ({ node }) => {
    for (const { name } of node.tables()) node.drop(name).catch(allow);
  },
  throws: () => {
    throw THROWN;
  },
  'throws what cannot be printed': () => {
    throw UNPRINTABLE;
  },
  rejects: () => Promise.reject(THROWN),
};

async function visit(name) {
  const folder = mkdtempSync(join(root, 'site-'));
  const state = { controller: new AbortController(), services: [], node: undefined, logged: undefined };
  const nodes = [];
  const faults = [];
  const log = ({ err }) => {
    if (/^(TypeError|RangeError)/.test(err?.stack)) faults.push(err.stack);
    return state.logged?.();
  };
  const logger = { debug: log, info: log, warn: log, error: log };
  const start = (options) => nodes[nodes.push(createNode({ logger, ...options })) - 1];
  const clustered = { secret, listen: '127.0.0.1:0', expectedNodes: 1 };
  const open = (options) =>
    Object.assign(state, { node: start({ ...clustered, joinTimeoutMs: 200, ...options }) }).node;
  const node = name in SITES ? start({ dataDir: join(folder, 'data') }) : start(clustered);
  state.node = node;
  await node.ready();

  let acts = 0;
  let reached;
  const acted = new Promise((resolve) => {
    reached = resolve;
  });
  const world = {
    node,
    folder,
    open,
    signal: state.controller.signal,
    uses: (service) => state.services.push(service) && service,
    logs: (logged) => Object.assign(state, { logged }),
    async peer() {
      const peer = start({ ...clustered, peers: [node.address] });
      // It dials again and again if the listener has closed the node.
      const gone = once(node, 'close');
      await Promise.race([peer.ready(), gone]);
      return peer;
    },
    act() {
      reached();
      return ++acts > MOST_ACTS ? undefined : ACTIONS[action](state);
    },
  };
  await (async () => (SITES[name] ?? CLUSTER_SITES[name])(world))().catch(allow);
  await acted;
  await new Promise(setImmediate);
  for (const one of nodes) await one.close().catch(allow);
  await new Promise(setImmediate);
  if (faults.length > 0) throw new Error(faults.join('\n'));
  console.log(name);
}

// A node's own timers hold no process open.
const alive = setInterval(() => {}, 1000);
for (const name of names) await visit(name);
clearInterval(alive);
