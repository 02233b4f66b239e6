import { resolve } from 'node:path';
import { checkOptions, invalidOption } from '../base/options.js';
import { hostOf } from './host.js';
import { createNode, type TablemeshNode } from './node.js';
import { NODE_RULES, type NodeOptions, optionOf, setUp } from './options.js';

type Name = keyof NodeOptions;

/** Other copies and other releases of the package read this, so its shape never changes. */
interface Shared {
  readonly node: TablemeshNode;
  isOpen(): boolean;
  /** The options among `given` that the node runs without, or with another value. It gives no value away. */
  contradicted(given: NodeOptions): string[];
}

/** On `globalThis`, which outlives a hot reload and is the same for every copy of the package. */
const NODES = Symbol.for('tablemesh.sharedNodes');

/**
 * The one node of a cluster name in this process: the first call creates it, as does the first after it has closed.
 * A later call may leave options out, and throws if it gives one that contradicts the node's.
 */
export function sharedNode(options?: NodeOptions): TablemeshNode {
  const given = checkOptions('sharedNode', options, NODE_RULES);
  const cluster = optionOf(given, 'cluster') ?? 'default';
  const global = globalThis as { [NODES]?: Map<string, Shared> };
  global[NODES] ??= new Map();
  const nodes = global[NODES];
  const held = nodes.get(cluster);
  if (held?.isOpen()) {
    const names = held.contradicted(given);
    if (names.length === 0) return held.node;
    throw invalidOption(
      `sharedNode: the node of cluster ${JSON.stringify(cluster)} is running with another value for ${names.join(', ')}. Give the same options each time, or none after the first. To change one, restart the process.`,
    );
  }
  const shared = share(given);
  nodes.set(cluster, shared);
  return shared.node;
}

function share(options: NodeOptions): Shared {
  const node = createNode(options);
  const { life, beforeClose, tables } = hostOf(node);
  tables.reloads = true;
  const setup = setUp(options);
  const inForce: Partial<Record<Name, unknown>> = {
    ...setup,
    ...setup.settings,
    name: node.name,
    secret: setup.secrets,
    discovery: optionOf(options, 'discovery'),
    env: true,
  };
  const first = new Map(
    (Object.keys(NODE_RULES) as Name[]).map((name) => [name, gist(name, options[name] ?? inForce[name])]),
  );
  // A node takes calls while its services wind down, but is of no use to a new caller.
  let closing = false;
  beforeClose.add(() => {
    closing = true;
  });
  return {
    node,
    isOpen() {
      try {
        life.checkOpen();
        return !closing;
      } catch {
        return false;
      }
    },
    contradicted: (given) =>
      (Object.keys(given) as Name[]).filter(
        (name) => given[name] !== undefined && gist(name, given[name]) !== first.get(name),
      ),
  };
}

/** What two values of an option must agree in. A hot reload makes every object anew, so none counts by identity. */
function gist(name: Name, value: unknown): string | undefined {
  if (value === undefined || name === 'logger') return undefined;
  if (name === 'dataDir') return resolve(value as string);
  const items = [value].flat().map((item) => (item as { name?: string }).name ?? item);
  // Of the secrets, the first is the one in use.
  return JSON.stringify(name === 'secret' ? items : [...new Set(items)].sort());
}
