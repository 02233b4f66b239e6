import { checkOptions, type Rules, rule } from '../base/options.js';
import { type ConsulOptions, consul } from './consul.js';
import type { Choice, Discovery, DiscoveryContext } from './discovery.js';
import { suitedStrategy } from './environment.js';
import { type GossipOptions, gossip } from './gossip.js';
import { type KubernetesOptions, kubernetes } from './kubernetes.js';
import { type LocalOptions, local } from './local.js';
import { type MdnsOptions, mdns } from './mdns.js';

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
