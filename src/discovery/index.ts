import { checkOptions, type Rules, rule } from '../base/options.js';
import { type ConsulOptions, consul as consulFinder } from './consul.js';
import type { Choice, Discovery, DiscoveryContext } from './discovery.js';
import { type DnsOptions, dns as dnsFinder } from './dns.js';
import { type GossipOptions, gossip as gossipFinder } from './gossip.js';
import { type KubernetesOptions, kubernetes as kubernetesFinder } from './kubernetes.js';
import { type LocalOptions, local as localFinder } from './local.js';
import { type MdnsOptions, mdns as mdnsFinder } from './mdns.js';
import { discoveryOf, suitedStrategy } from './strategies.js';

export type {
  ConsulOptions,
  Discovery,
  DiscoveryContext,
  DnsOptions,
  GossipOptions,
  KubernetesOptions,
  LocalOptions,
  MdnsOptions,
};

/** Registers the node with a Consul agent, and watches the service. */
export function consul(options?: ConsulOptions): Discovery {
  return discoveryOf('consul', consulFinder(options));
}

/** Polls A and AAAA records, or SRV records. */
export function dns(options?: DnsOptions): Discovery {
  return discoveryOf('dns', dnsFinder(options), options);
}

/** Announces the node by UDP multicast, signed with the secret. */
export function gossip(options?: GossipOptions): Discovery {
  return discoveryOf('gossip', gossipFinder(options));
}

/** Polls a Service's EndpointSlices, as the pod's service account. */
export function kubernetes(options?: KubernetesOptions): Discovery {
  return discoveryOf('kubernetes', kubernetesFinder(options), options);
}

/** Finds the nodes that one user runs on one host, through a file for each. */
export function local(options?: LocalOptions): Discovery {
  return discoveryOf('local', localFinder(options));
}

/** Publishes the node as a DNS-SD service over multicast DNS, and browses for the others. */
export function mdns(options?: MdnsOptions): Discovery {
  return discoveryOf('mdns', mdnsFinder(options));
}

/** The options of each strategy, for where it is the one chosen. */
export interface AutoOptions {
  kubernetes?: KubernetesOptions;
  consul?: ConsulOptions;
  gossip?: GossipOptions;
  mdns?: MdnsOptions;
  local?: LocalOptions;
}

const NESTED = rule("that strategy's options", (value) => typeof value === 'object' && value !== null);
const RULES: Rules<AutoOptions> = { kubernetes: NESTED, consul: NESTED, gossip: NESTED, mdns: NESTED, local: NESTED };

/** Takes the strategy that suits where the process runs. */
export function auto(options?: AutoOptions): Discovery {
  const checked = checkOptions('auto', options, RULES);
  // All are made now, so that a mistake in the options for production shows on a laptop.
  const strategies = {
    kubernetes: kubernetes(checked.kubernetes),
    consul: consul(checked.consul),
    gossip: gossip(checked.gossip),
    mdns: mdns(checked.mdns),
    local: local(checked.local),
  };
  const choose = (hasSecret: boolean): Choice => {
    const [name, reason] = suitedStrategy(hasSecret);
    return { strategy: strategies[name], reason };
  };
  // A node calls the chosen strategy itself. These serve a user's strategy that wraps this one.
  const chosen = (node: DiscoveryContext): Discovery => choose(node.secrets().length > 0).strategy;
  return {
    name: 'auto',
    choose,
    search: (node) => chosen(node).search(node),
    leave: (node) => chosen(node).leave?.(node),
  };
}
