import { isIP } from 'node:net';

export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

const ADDRESS = /^(?:\[([^\]]+)\]|([\w.-]+)):(\d{1,5})$/;

/** `host:port`, with an IPv6 host in brackets. */
export function parseAddress(address: unknown): HostAndPort | undefined {
  const parts = typeof address === 'string' && address.length <= 300 ? ADDRESS.exec(address) : null;
  if (!parts || Number(parts[3]) > 65_535 || (parts[1] !== undefined && isIP(parts[1]) !== 6)) return undefined;
  return { host: parts[1] ?? parts[2], port: Number(parts[3]) };
}

export function formatAddress(host: string, port: number): string {
  const plain = host.replace(/^::ffff:(?=\d+\.)/, '');
  return plain.includes(':') ? `[${plain}]:${port}` : `${plain}:${port}`;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) !== 0 && /^(::ffff:)?127\./.test(host));
}

/**
 * Where to dial a node that is said to be at `address` by someone on `seenOn`. A host that only makes sense there,
 * a wildcard or loopback, is replaced by that one.
 */
export function reachableAddress(address: string, seenOn: string | undefined): string {
  const parsed = parseAddress(address);
  if (!parsed || seenOn === undefined) return address;
  const wildcard = parsed.host === '0.0.0.0' || parsed.host === '::';
  return wildcard || (isLoopback(parsed.host) && !isLoopback(seenOn)) ? formatAddress(seenOn, parsed.port) : address;
}
