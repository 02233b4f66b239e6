import { isIP } from 'node:net';
import { isLoopback, parseAddress } from '../cluster/address.js';
import type { Mesh } from '../cluster/mesh.js';
import type { GroupHost } from '../consensus/host.js';

export interface Search {
  readonly advertise: string | undefined;
  /** Those of the `peers` option that are known to name this node. */
  readonly ownPeers: readonly string[];
  isDiscovered(address: string): boolean;
  /** Why discovery does not work. */
  readonly fault: string | undefined;
  /** Discovery names every node that runs. */
  readonly isComplete: boolean;
}

/**
 * Names a fixed address that a run has bound, so that another run which binds it knows the first to have ended. A name,
 * a virtual IP or a mapped port proves nothing, so any but a literal address counts only within its own network.
 */
export function socketOf(bound: string | undefined, advertise: string | undefined, network: () => string): string {
  const host = parseAddress(bound)?.host;
  if (bound === undefined || host === undefined) return '';
  const isLiteral = isIP(host) !== 0 && !isLoopback(host) && host !== '0.0.0.0' && host !== '::';
  if (isLiteral && (advertise ?? bound) === bound) return bound;
  const space = network();
  return space && `${space} ${bound}`;
}

/** How many of the addresses that a node was given it has reached. One whose node said goodbye does not count. */
export function surroundingsOf(mesh: Mesh | undefined, search: Search): ReturnType<GroupHost['surroundings']> {
  if (!mesh) return { seesAll: true, isOnLoopback: true, peers: { reached: 1, unreached: [], hasLowest: true } };
  const { dialer } = mesh;
  const unreached = dialer.unreached
    .filter(({ address, seed }) => (seed || search.isDiscovered(address)) && !search.ownPeers.includes(address))
    .map(({ address }) => address)
    .filter((address) => dialer.goodbyeAt(address) === -Infinity);
  const seeds = dialer.seeds.map(({ address }) => address).filter((address) => !unreached.includes(address));
  const reached =
    seeds.length > 0 ? seeds : [mesh.address, ...Array.from(mesh.links.values(), ({ address }) => address)];
  const [lowest] = [...reached, ...unreached].sort();
  const isBlind = search.fault !== undefined && dialer.seeds.length === 0;
  return {
    isOnLoopback: search.advertise === undefined && isLoopback(parseAddress(mesh.address)?.host ?? ''),
    seesAll: search.isComplete && unreached.length === 0 && dialer.seeds.length === 0,
    peers: {
      reached: dialer.seeds.length > 0 ? seeds.length : reached.length,
      unreached: isBlind ? ['the nodes that discovery would name'] : unreached,
      hasLowest: !isBlind && !unreached.includes(lowest),
    },
  };
}
