import { type NetworkInterfaceInfo, networkInterfaces } from 'node:os';
import { rule } from '../base/options.js';
import { type HostAndPort, isLoopback, parseAddress } from '../cluster/address.js';
import type { DiscoveryContext } from './discovery.js';

export const DEFAULT_PORT = 4370;

export const PORT = rule(
  'a port from 1 to 65535',
  (value) => Number.isInteger(value) && (value as number) >= 1 && (value as number) <= 65_535,
);

/** For an address that is known to be well formed, such as the node's own. */
export function split(address: string): HostAndPort {
  return parseAddress(address) as HostAndPort;
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

export function ownInterfaces(): NetworkInterfaceInfo[] {
  try {
    return Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? []);
  } catch {
    return []; // some sandboxes do not list them
  }
}

/** Those of `addresses` that are not on this host. */
export function elsewhere(addresses: readonly string[]): string[] {
  const own = new Set(ownInterfaces().map(({ address }) => address));
  return addresses.filter((address) => {
    const host = parseAddress(address)?.host ?? '';
    return !isLoopback(host) && !own.has(host);
  });
}

/** Whether one of `addresses` is the node's own. */
export function listsNode(addresses: readonly string[], { address, listen = address }: DiscoveryContext): boolean {
  if (addresses.includes(address) || addresses.includes(listen)) return true;
  const { host, port } = split(listen);
  const onPort = isWildcard(host) ? addresses.filter((one) => parseAddress(one)?.port === port) : [];
  // Where the interfaces are unknown, any of them may be.
  return onPort.length > 0 && (elsewhere(onPort).length < onPort.length || ownInterfaces().length === 0);
}

/** Every interface, in both families where the host has IPv6: a peer may know this node by an AAAA record alone. */
export function everyInterface(port: number): string {
  return ownInterfaces().some(({ family }) => family === 'IPv6') ? `[::]:${port}` : `0.0.0.0:${port}`;
}
