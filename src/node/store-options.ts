import { checkOptions, invalidOption, type Rule, type Rules, rule } from '../base/options.js';
import { hostOf, isNode, type NodeHost } from './host.js';
import type { TablemeshNode } from './node.js';
import { READY_TIMEOUT_MS } from './waits.js';

export const NODE: Rule = rule('what createNode returned', isNode);

const MAX_PREFIX_LENGTH = 200;
/** It goes into the name of a table. */
export const PREFIX: Rule = rule(
  `a string of up to ${MAX_PREFIX_LENGTH} characters`,
  (value) => typeof value === 'string' && value.length <= MAX_PREFIX_LENGTH,
);

function usage(call: string): string {
  return `${/^[A-Z]/.test(call) ? 'new ' : ''}${call}({ node })`;
}

/** The services take the node itself, so a store is easily given one in the place of its options. */
export function checkStoreOptions<Options extends object>(
  call: string,
  options: Options,
  rules: Rules<Options>,
): Partial<Options> {
  if (NODE.accepts(options)) throw invalidOption(`${call} takes its node as an option: ${usage(call)}.`);
  return checkOptions(call, options, rules);
}

/** The host of an adapter's node, once its copy is current. It rejects if there is none, so that the framework reports that. */
export async function readyHost(
  call: string,
  node: TablemeshNode | undefined,
  timeoutMs = READY_TIMEOUT_MS,
): Promise<NodeHost> {
  if (!node) throw invalidOption(`${call} has no node. Pass what createNode returned: ${usage(call)}.`);
  const host = hostOf(node, call);
  const waiting = host.waits.current({ timeoutMs });
  if (waiting) await waiting;
  return host;
}
