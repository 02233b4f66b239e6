import { lookup, Resolver } from 'node:dns/promises';
import { isIP } from 'node:net';
import { codeOf, messageOf } from '../base/error.js';
import { checkOptions, DURATION, invalidOption, listOf, oneOf, type Rules, rule } from '../base/options.js';
import { wait } from '../base/wait.js';
import { formatAddress, parseAddress } from '../cluster/address.js';
import type { Finder } from './discovery.js';
import { listsNode, PORT, split } from './network.js';

export interface DnsOptions {
  /** The name to look up. Default: `TABLEMESH_DNS_NAME`. */
  name?: string;
  /** Default: `'SRV'` for a name that begins with `_`, and otherwise both `'A'` and `'AAAA'`. */
  type?: 'A' | 'AAAA' | 'SRV';
  /** The port of the nodes behind A and AAAA records. Default: this node's own. */
  port?: number;
  /** Name servers, each an IP address with or without a port. Default: the system's resolver. */
  servers?: readonly string[];
  /** Between lookups. Default: 5,000. */
  intervalMs?: number;
  /** For each query. Default: 4,000. */
  timeoutMs?: number;
}

const SERVER = rule("an IP address, such as '10.0.0.2' or '127.0.0.1:8600'", (value) => {
  const server = parseAddress(value);
  return typeof value === 'string' && (server ? server.port > 0 && isIP(server.host) !== 0 : isIP(value) !== 0);
});

const RULES: Rules<DnsOptions> = {
  name: rule(
    "a DNS name with no port, such as 'web.internal'",
    (value) => typeof value === 'string' && /^[\w.-]{1,254}$/.test(value),
  ),
  type: oneOf('A', 'AAAA', 'SRV'),
  port: PORT,
  servers: rule(
    `an array of one or more, each ${SERVER.expected}`,
    (value) => listOf(SERVER).accepts(value) && (value as []).length > 0,
  ),
  intervalMs: DURATION,
  timeoutMs: DURATION,
};

export function dns(options?: DnsOptions): Finder {
  const checked = checkOptions('dns', options, RULES);
  const { name = process.env.TABLEMESH_DNS_NAME ?? '', port, servers, intervalMs, timeoutMs = 4000 } = checked;
  if (name && !RULES.name.accepts(name)) throw invalidOption(`TABLEMESH_DNS_NAME must be ${RULES.name.expected}.`);
  const { type = name.startsWith('_') ? 'SRV' : undefined } = checked;
  const family = type === 'A' ? 4 : type === 'AAAA' ? 6 : 0;
  return {
    intervalMs,
    async search(node) {
      const { address, signal } = node;
      const resolver = new Resolver();
      if (servers) resolver.setServers(servers);
      const timed = <Result>(query: Promise<Result>): Promise<Result> =>
        wait('The query', { timeoutMs, signal }, (resolve, reject) => void query.then(resolve, reject));
      // Only `lookup` knows /etc/hosts and the search domains, which a pod's short names depend on.
      const hostsOf = async (host: string): Promise<string[]> => {
        if (!servers) return (await timed(lookup(host, { all: true, family }))).map((record) => record.address);
        const queries = [family !== 6 && resolver.resolve4(host), family !== 4 && resolver.resolve6(host)];
        return whatAnswers(queries.flatMap((query) => (query ? [timed(query)] : [])));
      };
      const addressesOf = async (host: string, at: number): Promise<string[]> =>
        (await hostsOf(host)).map((ip) => formatAddress(ip, at));
      const lookUp = async (): Promise<string[]> => {
        if (type !== 'SRV') return addressesOf(name, port ?? split(address).port);
        const targets = (await timed(resolver.resolveSrv(name))).filter((target) => target.name && target.port);
        return whatAnswers(targets.map((target) => addressesOf(target.name, target.port)));
      };
      try {
        const others = await lookUp();
        const given = others.length === 0 ? 'no address' : `${others[0]}, but not this node`;
        const reason = `${name} gives ${given}. It needs a record for each node, not for a load balancer. Behind NAT, set advertise.`;
        node.doubt?.(listsNode(others, node) ? undefined : { reason, others });
        return others;
      } catch (cause) {
        throw new Error(`Cannot look up ${name}: ${explain(cause)}`, { cause });
      } finally {
        resolver.cancel();
      }
    },
  };
}

/** Part of an answer is an answer. Only when every query fails is it an error. */
async function whatAnswers(queries: readonly Promise<string[]>[]): Promise<string[]> {
  const results = await Promise.allSettled(queries);
  const failures = results.filter((result) => result.status === 'rejected');
  if (failures.length > 0 && failures.length === results.length) throw failures[0].reason;
  return results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
}

function explain(error: unknown): string {
  if (codeOf(error) !== 'ENOTFOUND' && codeOf(error) !== 'ENODATA') return messageOf(error).trim();
  return `there are no records (${messageOf(error)}). Check the name. A headless Service needs publishNotReadyAddresses.`;
}
