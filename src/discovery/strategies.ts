import { isIP } from 'node:net';
import { invalidOption } from '../base/options.js';
import type { Discovery, Finder } from './discovery.js';
import { DEFAULT_PORT, everyInterface } from './network.js';

export interface Strategy {
  /** What `createNode` has to know at once, before the strategy's code is loaded. */
  traits(options?: { name?: string; port?: number | string }): Omit<Discovery, 'name' | keyof Finder>;
  /** Only a node that names the strategy loads it. */
  load(): Promise<Finder>;
}

const LIST = {
  local: {
    traits: () => ({ listen: '127.0.0.1:0', complete: true, findsStrangers: true }),
    load: async () => (await import('./local.js')).local(),
  },
  mdns: {
    traits: () => ({ listen: '0.0.0.0:0', needsSecret: true, isForMembers: true }),
    load: async () => (await import('./mdns.js')).mdns(),
  },
  gossip: {
    traits: () => ({ listen: '0.0.0.0:0', needsSecret: true, isForMembers: true }),
    load: async () => (await import('./gossip.js')).gossip(),
  },
  dns: {
    traits({ port = DEFAULT_PORT, name = process.env.TABLEMESH_DNS_NAME } = {}) {
      if (name) return { listen: everyInterface(Number(port)), findsStrangers: true };
      throw invalidOption(
        "dns discovery needs a name to look up. Set TABLEMESH_DNS_NAME, or pass dns({ name }) from 'tablemesh/discovery'.",
      );
    },
    load: async () => (await import('./dns.js')).dns(),
  },
  kubernetes: {
    traits({ port } = {}) {
      const { POD_IP = '' } = process.env;
      const listen = everyInterface(typeof port === 'number' ? port : DEFAULT_PORT);
      return { listen, advertiseHost: isIP(POD_IP) ? POD_IP : undefined, findsStrangers: true };
    },
    load: async () => (await import('./kubernetes.js')).kubernetes(),
  },
  consul: {
    traits: () => ({ listen: everyInterface(0), findsStrangers: true }),
    load: async () => (await import('./consul.js')).consul(),
  },
} satisfies Record<string, Strategy>;

export type StrategyName = keyof typeof LIST;

/** The strategies that a node, a variable or a flag can name. */
export const STRATEGIES: Readonly<Record<StrategyName, Strategy>> = LIST;

/** Gives what a strategy's file makes its name and its traits. */
export function discoveryOf(name: StrategyName, finder: Finder, options?: object): Discovery {
  return { name, ...STRATEGIES[name].traits(options), ...finder };
}

/** The strategy that `auto` stands for in this process, and why. */
export function suitedStrategy(hasSecret: boolean): [name: Exclude<StrategyName, 'dns'>, reason: string] {
  const { KUBERNETES_SERVICE_HOST, CONSUL_HTTP_ADDR, NODE_ENV } = process.env;
  if (KUBERNETES_SERVICE_HOST) return ['kubernetes', 'KUBERNETES_SERVICE_HOST is set'];
  if (CONSUL_HTTP_ADDR) return ['consul', 'CONSUL_HTTP_ADDR is set'];
  if (!hasSecret) return ['local', 'there is no secret'];
  if (NODE_ENV === 'production') return ['gossip', 'there is a secret, and NODE_ENV is production'];
  return ['mdns', 'there is a secret, and NODE_ENV is not production'];
}
