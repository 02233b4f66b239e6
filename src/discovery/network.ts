import { networkInterfaces } from 'node:os';
import { rule } from '../base/options.js';
import { type HostAndPort, parseAddress } from '../cluster/address.js';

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

/** Every interface, in both families where the host has IPv6: a peer may know this node by an AAAA record alone. */
export function everyInterface(port: number): string {
  try {
    const addresses = Object.values(networkInterfaces()).flat();
    if (addresses.some((address) => address?.family === 'IPv6')) return `[::]:${port}`;
  } catch {
    // Some sandboxes do not list their interfaces.
  }
  return `0.0.0.0:${port}`;
}
