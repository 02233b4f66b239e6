import type { NodeParts } from '../node/node-parts.js';

/** Makes `make`'s result once for each node, so that all objects of one service on a node share their state. */
export function perNode<State>(make: (parts: NodeParts) => State): (parts: NodeParts) => State {
  const states = new WeakMap<NodeParts, State>();
  return (parts) => {
    if (!states.has(parts)) states.set(parts, make(parts));
    return states.get(parts) as State;
  };
}
