import { isIP } from 'node:net';
import { invalidOption } from '../base/options.js';
import type { Discovery } from './discovery.js';
import { DEFAULT_PORT, everyInterface } from './network.js';

type Traits = Omit<Discovery, 'search' | 'leave'>;

/** What `createNode` has to know of each strategy at once, before the strategy's code is loaded. */
export const TRAITS = {
  local: (): Traits => ({ name: 'local', listen: '127.0.0.1:0', complete: true, findsStrangers: true }),
  mdns: (): Traits => ({ name: 'mdns', listen: '0.0.0.0:0', needsSecret: true }),
  gossip: (): Traits => ({ name: 'gossip', listen: '0.0.0.0:0', needsSecret: true }),
  consul: (): Traits => ({ name: 'consul', listen: everyInterface(0), findsStrangers: true }),
  dns(port = DEFAULT_PORT, name = process.env.TABLEMESH_DNS_NAME): Traits {
    if (name) return { name: 'dns', listen: everyInterface(port), findsStrangers: true };
    throw invalidOption(
      "dns discovery needs a name to look up. Set TABLEMESH_DNS_NAME, or pass dns({ name }) from 'tablemesh/discovery'.",
    );
  },
  kubernetes(port = DEFAULT_PORT): Traits {
    const { POD_IP = '' } = process.env;
    const advertiseHost = isIP(POD_IP) ? POD_IP : undefined;
    return { name: 'kubernetes', listen: everyInterface(port), advertiseHost, findsStrangers: true };
  },
};

export type StrategyName = keyof typeof TRAITS;
