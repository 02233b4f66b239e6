import { invalidOption, type Rule, rule } from '../base/options.js';
import type { TablemeshNode } from '../node/node.js';
import { type NodeParts, partsOf } from '../node/node-parts.js';

export const NODE: Rule = rule('what createNode returned', (value) => Boolean((value as TablemeshNode)?.parts?.engine));

const READY_TIMEOUT_MS = 30_000;

/** The parts of an adapter's node, once it is ready. It rejects if there is none, so that the framework reports that. */
export async function readyParts(
  call: string,
  node: TablemeshNode | undefined,
  timeoutMs = READY_TIMEOUT_MS,
): Promise<NodeParts> {
  if (!node) throw invalidOption(`${call} has no node. Pass what createNode returned: new ${call}({ node }).`);
  const parts = partsOf(call, node);
  parts.engine.checkOpen();
  if (!parts.engine.ready) await node.ready({ timeoutMs });
  return parts;
}
