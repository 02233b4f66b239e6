import { setTimeout as sleep } from 'node:timers/promises';
import { BOOLEAN, checkOptions, DURATION, listOf, type Rules, rule, TEXT } from '../base/options.js';
import { formatAddress, isLoopback } from '../cluster/address.js';
import { AGENT_URL, type AgentOptions, ConsulAgent } from './consul-agent.js';
import type { DiscoveryContext, Finder } from './discovery.js';
import { type HttpResponse, jsonOf } from './http.js';
import { isWildcard, listsNode, split } from './network.js';

export interface ConsulOptions extends AgentOptions {
  /** Default: `TABLEMESH_SERVICE`, or else `'tablemesh'`. */
  service?: string;
  /** The datacenter to watch. Default: the agent's own. */
  datacenter?: string;
  /** Set it to false where something else registers the nodes. Default: true. */
  register?: boolean;
  /** For this node's registration. */
  tags?: readonly string[];
  /** Of the registration's health check, which is renewed three times in that time. Default: 30,000. */
  ttlMs?: number;
  /** For each request, beyond the time that it asks Consul to wait. Default: 4,000. */
  timeoutMs?: number;
}

const RULES: Rules<ConsulOptions> = {
  url: AGENT_URL,
  token: TEXT,
  tokenFile: TEXT,
  caFile: TEXT,
  certFile: TEXT,
  keyFile: TEXT,
  service: TEXT,
  datacenter: TEXT,
  register: BOOLEAN,
  tags: listOf(TEXT),
  ttlMs: rule(
    'a number of milliseconds from 1000 to 1800000',
    (value) => typeof value === 'number' && value >= 1000 && value <= 1_800_000,
  ),
  timeoutMs: DURATION,
};

/** A service that changes all the time answers each blocking query at once. */
const QUERY_GAP_MS = 250;
/** Neither a token's new rights nor a registration in another datacenter ends a blocking query. */
const UNLISTED_WAIT_MS = 1000;
const CLUSTER_KEY = 'tablemesh_cluster';

interface Instance {
  Node?: { Address?: string };
  Service?: { ID?: string; Address?: string; Port?: number; Meta?: Record<string, string> | null };
}

export function consul(options?: ConsulOptions): Finder {
  const checked = checkOptions('consul', options, RULES);
  const { service = process.env.TABLEMESH_SERVICE || 'tablemesh', datacenter, register = true, tags } = checked;
  const { ttlMs = 30_000, timeoutMs = 4000 } = checked;
  const agent = new ConsulAgent(checked);
  const renewalMs = Math.floor(ttlMs / 3);
  const idOf = ({ id }: DiscoveryContext): string => `tablemesh-${id}`;

  const list = (signal: AbortSignal, dc?: string, index = 0, waitMs = 0): Promise<HttpResponse> =>
    agent.call('GET', `/v1/health/service/${encodeURIComponent(service)}`, {
      query: { dc, ...(index > 0 && { index: String(index), wait: `${waitMs}ms` }) },
      // Consul adds up to a sixteenth to the wait.
      timeoutMs: Math.min(2 ** 31 - 1, timeoutMs + (index > 0 ? Math.ceil((waitMs * 17) / 16) : 0)),
      signal,
    });

  const enrol = (node: DiscoveryContext, localHost: string | undefined): Promise<unknown> => {
    const { host, port } = split(node.address);
    // With no address Consul gives out the agent's, which is right when the agent is on this host.
    const towardsAgent = localHost && !isLoopback(localHost) ? localHost : undefined;
    const body = {
      ID: idOf(node),
      Name: service,
      Tags: tags,
      Address: isWildcard(host) ? towardsAgent : host,
      Port: port,
      Meta: { [CLUSTER_KEY]: node.cluster },
      Check: { TTL: `${Math.ceil(ttlMs)}ms`, Status: 'passing', DeregisterCriticalServiceAfter: '1m' },
    };
    return agent.call('PUT', '/v1/agent/service/register', { body, timeoutMs, signal: node.signal });
  };

  const renew = (node: DiscoveryContext): Promise<unknown> =>
    agent.call('PUT', `/v1/agent/check/pass/service:${idOf(node)}`, { timeoutMs, signal: node.signal });

  const lists = async (node: DiscoveryContext, instances: readonly Instance[]): Promise<boolean> => {
    const has = (all: readonly Instance[]): boolean =>
      all.some(({ Service }) => Service?.ID === idOf(node)) || listsNode(addressesOf(all, node.cluster), node);
    if (has(instances)) return true;
    // A node is registered in its agent's datacenter, whichever it watches.
    const atHome = datacenter !== undefined && addressesOf(instances, node.cluster).length === 0;
    return atHome && has(instancesOf(await list(node.signal)));
  };

  const advice = register ? '' : ' Check too that something registers the node, at its address and port.';
  const reason = `Consul does not list this node in the service ${service}. Check that the token has node:read, without which Consul hides every instance.${advice}`;

  return {
    async search(node) {
      for (let index = 0, waitMs = 0, first = true; ; first = false) {
        const response = await list(node.signal, datacenter, index, waitMs);
        const instances = instancesOf(response);
        const addresses = addressesOf(instances, node.cluster);
        const listed = !node.doubt || (await lists(node, instances));
        node.doubt?.(listed ? undefined : { reason, others: addresses });
        const lost = !listed && addresses.length === 0 && (register || datacenter !== undefined);
        waitMs = lost ? Math.min(renewalMs, UNLISTED_WAIT_MS) : renewalMs;
        const again = (): Promise<unknown> => enrol(node, response.localHost);
        try {
          // An agent that lost its state no longer knows the check.
          if (register && !node.isClient) await (first ? again() : renew(node).catch(again));
        } finally {
          node.found(addresses);
        }
        index = nextIndex(index, Number(response.headers['x-consul-index']));
        await sleep(QUERY_GAP_MS, undefined, { signal: node.signal });
      }
    },
    async leave(node) {
      const request = { timeoutMs, signal: node.signal, tolerated: 404 };
      if (register && !node.isClient) await agent.call('PUT', `/v1/agent/service/deregister/${idOf(node)}`, request);
    },
  };
}

/** Waiting on an index that went backwards would miss changes, and waiting on 0 does not wait. */
function nextIndex(last: number, given: number): number {
  if (!(given >= 1)) return 1;
  return given < last ? 0 : given;
}

function instancesOf(response: HttpResponse): Instance[] {
  const instances = jsonOf<Instance[]>(response);
  if (!Array.isArray(instances)) throw new Error('Consul answered with no list of instances. Check its address.');
  return instances;
}

/** Instances that fail their checks count too: whether a node is up is for its link to say. */
function addressesOf(instances: readonly Instance[], cluster: string): string[] {
  return instances.flatMap(({ Node, Service }) => {
    const host = Service?.Address || Node?.Address;
    const ours = (Service?.Meta?.[CLUSTER_KEY] ?? cluster) === cluster;
    return ours && host && Service?.Port ? [formatAddress(host, Service.Port)] : [];
  });
}
