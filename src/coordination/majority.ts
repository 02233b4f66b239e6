import { TablemeshError } from '../base/error.js';
import { majorityOf } from '../base/majority.js';
import type { TablemeshNode } from '../node/node.js';

/** The names of the other nodes that are online. */
export function onlinePeers(node: TablemeshNode): string[] {
  return node
    .members()
    .filter(({ name, status }) => status === 'online' && name !== node.name)
    .map(({ name }) => name);
}

/** `what` completes the sentence "…, and". */
export function noQuorum(node: TablemeshNode, subject: string, what: string): TablemeshError {
  const needed = `${majorityOf(node)} of the ${node.expectedNodes ?? 1} expected nodes`;
  return new TablemeshError('NO_QUORUM', `${subject} needs ${needed}, and ${what}. See node.members().`);
}
