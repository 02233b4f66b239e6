import { isIP } from 'node:net';
import { promisify } from 'node:util';
import makeMdns from 'multicast-dns';
import { checkOptions, DURATION, type Rules, rule, TEXT } from '../base/options.js';
import type { Announcement } from './announcement.js';
import type { DiscoveryContext, Finder } from './discovery.js';
import { MulticastGroup, type Send } from './multicast-group.js';
import { PORT, split } from './network.js';

export interface MdnsOptions {
  /** The service type is `_<service>._tcp.local`. Default: `'tablemesh'`. */
  service?: string;
  /** The UDP port. Default: 5353. */
  port?: number;
  /** The one interface to announce on, by name or IPv4 address. Default: each. */
  interface?: string;
  /** Between queries. Default: 20,000. */
  intervalMs?: number;
}

const RULES: Rules<MdnsOptions> = {
  service: rule(
    'up to 15 lower-case letters, digits and hyphens',
    (value) => typeof value === 'string' && /^[a-z0-9-]{1,15}$/.test(value),
  ),
  port: PORT,
  interface: TEXT,
  intervalMs: DURATION,
};

const GROUP = '224.0.0.251';
const RECORD_SECONDS = 120;
/** The protocol lets a record be multicast once in this time. */
const GAP_MS = 1000;

type Records = makeMdns.ResponseOutgoingPacket['answers'];

interface Names {
  readonly type: string;
  readonly instance: string;
  readonly host: string;
}

export function mdns(options?: MdnsOptions): Finder {
  const checked = checkOptions('mdns', options, RULES);
  const { service = 'tablemesh', port = 5353, intervalMs = 20_000 } = checked;
  const type = `_${service}._tcp.local`;

  async function browse(node: DiscoveryContext, group: MulticastGroup): Promise<void> {
    const names: Names = { type, instance: `${node.id}.${type}`, host: `tablemesh-${node.id}.local` };
    // The socket is ours: when multicast-dns cannot join the group on an interface, it sends on the default one.
    const responder = makeMdns({ socket: group.socket, port, ip: GROUP, bind: false, multicast: false });
    const respond = promisify<Records, unknown>(responder.respond);
    const query = promisify<makeMdns.QueryOutgoingPacket, unknown>(responder.query);
    let answeredAt = -Infinity;
    let due: NodeJS.Timeout | undefined;
    const answer: Send = (announcement) => {
      answeredAt = performance.now();
      return respond(recordsOf(names, announcement, RECORD_SECONDS));
    };

    responder.on('error', () => {}); // the group logs it
    responder.on('response', ({ answers, additionals }, { address }) => {
      for (const record of [...answers, ...additionals]) {
        if (record.type === 'TXT' && record.ttl && record.name.toLowerCase().endsWith(`.${type}`))
          group.heard(announcementOf([record.data].flat().map(String)), address);
      }
    });
    responder.on('query', ({ questions }) => {
      if (due || !questions.some(({ name }) => Object.values(names).includes(name.toLowerCase()))) return;
      const flush = (): void => {
        // What fails here fails in the next round too, which reports it.
        group.announce(answer).then(rest, rest);
      };
      const rest = (): void => {
        due = undefined;
      };
      due = setTimeout(flush, Math.max(20 + 100 * Math.random(), answeredAt + GAP_MS - performance.now()));
    });

    // A node hears its own query, and answering that announces it.
    await group.announce(answer);
    try {
      await group.repeat(() => query({ questions: [{ name: type, type: 'PTR' }] }), GAP_MS, intervalMs);
    } finally {
      responder.removeAllListeners('query');
      clearTimeout(due);
      await group.announce((announcement) => respond(recordsOf(names, announcement, 0))).catch(() => {});
    }
  }

  return {
    search: (node) =>
      MulticastGroup.use(node, { group: GROUP, port, hops: 255, interface: checked.interface }, (group) =>
        browse(node, group),
      ),
  };
}

/** Nodes read only the signed TXT record. The rest are for other browsers. A `ttl` of 0 withdraws them. */
function recordsOf(names: Names, { address, proofs }: Announcement, ttl: number): Records {
  const { host, port } = split(address);
  const family = isIP(host);
  const text = [`address=${address}`, ...proofs.map((proof, index) => `proof${index}=${proof}`)];
  const records: Records = [
    { type: 'PTR', name: names.type, ttl, data: names.instance },
    { type: 'SRV', name: names.instance, ttl, flush: true, data: { port, target: family ? names.host : host } },
    { type: 'TXT', name: names.instance, ttl, flush: true, data: text },
  ];
  if (family) records.push({ type: family === 4 ? 'A' : 'AAAA', name: names.host, ttl, flush: true, data: host });
  return records;
}

function announcementOf(text: readonly string[]): Partial<Announcement> {
  const values = (key: RegExp): string[] => text.filter((pair) => key.test(pair)).map((pair) => pair.replace(key, ''));
  return { address: values(/^address=/)[0], proofs: values(/^proof\d+=/) };
}
