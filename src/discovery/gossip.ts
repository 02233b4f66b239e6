import { isIPv4 } from 'node:net';
import { checkOptions, DURATION, type Rules, rule, TEXT } from '../base/options.js';
import type { Finder } from './discovery.js';
import { MulticastGroup, type Send } from './multicast-group.js';
import { DEFAULT_PORT, PORT } from './network.js';

export interface GossipOptions {
  /** An IPv4 multicast address. Default: `'239.255.43.70'`. */
  group?: string;
  /** The UDP port. Default: 4370. */
  port?: number;
  /** The one interface to announce on, by name or IPv4 address. Default: each. */
  interface?: string;
  /** The packets' time to live. Default: 1, which keeps them on the local network. */
  hops?: number;
  /** Between announcements. Default: 2,000. */
  intervalMs?: number;
}

const RULES: Rules<GossipOptions> = {
  group: rule(
    "an IPv4 multicast address, such as '239.255.43.70'",
    (value) => typeof value === 'string' && isIPv4(value) && /^2(2[4-9]|3\d)\./.test(value),
  ),
  port: PORT,
  interface: TEXT,
  hops: rule('a whole number from 1 to 255', (value) => PORT.accepts(value) && (value as number) <= 255),
  intervalMs: DURATION,
};

/** A packet is this, and then the announcement as JSON. */
const PREFIX = 'tablemesh 1 ';
const MAX_PACKET_BYTES = 1400;

export function gossip(options?: GossipOptions): Finder {
  const checked = checkOptions('gossip', options, RULES);
  const { group = '239.255.43.70', port = DEFAULT_PORT, hops = 1, intervalMs = 2000 } = checked;
  return {
    search: (node) =>
      MulticastGroup.use(node, { group, port, hops, interface: checked.interface }, (members) => {
        const send: Send = (announcement) =>
          new Promise((resolve, reject) => {
            const packet = PREFIX + JSON.stringify(announcement);
            members.socket.send(packet, port, group, (error) => (error ? reject(error) : resolve(undefined)));
          });
        members.socket.on('message', (packet, { address }) => members.heard(decode(packet), address));
        return members.repeat(send, 250, intervalMs);
      }),
  };
}

function decode(packet: Buffer): unknown {
  if (packet.length > MAX_PACKET_BYTES || packet.toString('latin1', 0, PREFIX.length) !== PREFIX) return undefined;
  try {
    return JSON.parse(packet.toString('utf8', PREFIX.length));
  } catch {
    return undefined;
  }
}
