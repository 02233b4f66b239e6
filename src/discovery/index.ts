export { type AutoOptions, auto } from './auto.js';
export { type ConsulOptions, consul } from './consul.js';
export type { Discovery, DiscoveryContext } from './discovery.js';
export { type DnsOptions, dns } from './dns.js';
export { type GossipOptions, gossip } from './gossip.js';
export { type KubernetesOptions, kubernetes } from './kubernetes.js';
export { type LocalOptions, local } from './local.js';
export { type MdnsOptions, mdns } from './mdns.js';
