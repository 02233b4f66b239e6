import { checkOptions, invalidOption, type Rule, type Rules, rule } from '../base/options.js';
import { CLIENT_HOST, hostOf, isClient, isNode, type NodeHost } from '../node/host.js';
import type { TablemeshNode } from '../node/node.js';
import type { Client } from './client.js';
import type { ClientHost } from './host.js';

/** What `createNode` returned, or what `connect` resolved to. */
export type NodeOrClient = TablemeshNode | Client;
export type StoreHost = NodeHost | ClientHost;

export const NODE: Rule = rule('what createNode returned, and no client', isNode);
export const NODE_OR_CLIENT: Rule = rule(
  'what createNode returned, or what connect resolved to',
  (value) => isNode(value) || isClient(value),
);

const MAX_PREFIX_LENGTH = 200;
/** It goes into the name of a table. */
export const PREFIX: Rule = rule(
  `a string of up to ${MAX_PREFIX_LENGTH} characters`,
  (value) => typeof value === 'string' && value.length <= MAX_PREFIX_LENGTH,
);

function usage(call: string): string {
  return `${/^[A-Z]/.test(call) ? 'new ' : ''}${call}({ node })`;
}

export function clientHostOf(node: unknown): ClientHost | undefined {
  return (node as { [CLIENT_HOST]?: ClientHost } | null | undefined)?.[CLIENT_HOST];
}

/** `call` names the class that was given `node`, for the error. */
export function storeHostOf(node: unknown, call?: string): StoreHost {
  if (typeof (node as Promise<unknown> | undefined)?.then === 'function')
    throw invalidOption(`${call}: node is a promise. Await connect() first.`);
  return clientHostOf(node) ?? hostOf(node, call);
}

/** The services take the node itself, so a store is easily given one in the place of its options. */
export function checkStoreOptions<Options extends object>(
  call: string,
  options: Options,
  rules: Rules<Options>,
): Partial<Options> {
  if (NODE_OR_CLIENT.accepts(options)) throw invalidOption(`${call} takes its node as an option: ${usage(call)}.`);
  const checked = checkOptions(call, options, rules);
  const { node, readyTimeoutMs } = checked as { node?: unknown; readyTimeoutMs?: number };
  if (isClient(node) && readyTimeoutMs !== undefined)
    throw invalidOption(`${call}: readyTimeoutMs has no meaning with a client. Give connect a timeoutMs.`);
  return checked;
}

/** The host of an adapter's node, once its copy is current. It rejects if there is none, so that the framework reports that. */
export async function readyHost(call: string, node: NodeOrClient | undefined, timeoutMs?: number): Promise<StoreHost> {
  if (!node) throw invalidOption(`${call} has no node. Pass what createNode returned: ${usage(call)}.`);
  const host = storeHostOf(node, call);
  const waiting = host.waits.current(timeoutMs === undefined ? undefined : { timeoutMs });
  if (waiting) await waiting;
  return host;
}
