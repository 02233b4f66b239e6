import { messageOf, TablemeshError } from '../base/error.js';
import { invalidOption } from '../base/options.js';
import { wait } from '../base/wait.js';
import { isLoopback, parseAddress } from '../cluster/address.js';
import type { DiscoveryContext, Finder } from '../discovery/discovery.js';
import { type DiscoveryOption, plan } from '../discovery/plan.js';
import { STRATEGIES, type StrategyName } from '../discovery/strategies.js';
import { fromEnvironment } from '../node/options.js';
import { beforeExit } from './exit.js';
import { type CommonFlags, DEFAULT_ADDRESS } from './flags.js';

type ClientIdentity = Pick<DiscoveryContext, 'name' | 'cluster' | 'log' | 'secrets'>;

const SEARCH_MS = 5000;

/** Where a client dials. A flag beats a variable, and of two of a kind, peers beat discovery. */
export async function peersOf(flags: CommonFlags, client: ClientIdentity): Promise<readonly string[]> {
  const given = flags.peers ?? (flags.discovery ? undefined : fromEnvironment('peers')) ?? [];
  const discovery = given.length > 0 ? undefined : (flags.discovery ?? fromEnvironment('discovery'));
  if (discovery) return discover(discovery, client, (flags.cluster ?? fromEnvironment('cluster')) !== undefined);
  const outside = given.find((peer) => !isLoopback(parseAddress(peer)?.host ?? ''));
  if (outside && client.secrets().length === 0) {
    throw invalidOption(
      `${outside} is not loopback, so it needs the cluster's secret. Set TABLEMESH_SECRET, or give --secret-file.`,
    );
  }
  return given.length > 0 ? given : [DEFAULT_ADDRESS];
}

async function discover(
  option: DiscoveryOption,
  client: ClientIdentity,
  hasCluster: boolean,
): Promise<readonly string[]> {
  const { choices, listen } = plan(option, { hasSecret: client.secrets().length > 0, hasCluster });
  const names = choices.map(({ strategy }) => strategy.name);
  const usable = names.map((name) => STRATEGIES[name as StrategyName]).filter(({ clientOptions }) => clientOptions);
  if (usable.length === 0)
    throw invalidOption(`Only members can use ${names.join(' or ')} discovery. Name a member in --peers.`);
  let failure = 'Check --cluster';
  for (const { load, clientOptions } of usable) {
    const addresses = await look(await load(clientOptions), {
      ...client,
      id: client.name,
      listen,
      address: listen,
    }).catch((error) => {
      failure = messageOf(error).replace(/\.$/, '');
      return [];
    });
    if (addresses.length > 0) return addresses;
  }
  throw new TablemeshError(
    'NODE_DOWN',
    `${names.join(' and ')} discovery found no member of cluster ${JSON.stringify(client.cluster)}. ${failure}, or name a member in --peers.`,
  );
}

/** The first answer of a strategy. */
function look(strategy: Finder, node: Omit<DiscoveryContext, 'signal' | 'found'>): Promise<readonly string[]> {
  return wait(
    'It',
    { timeoutMs: SEARCH_MS },
    (found, failed) => {
      const searching = new AbortController();
      const context = { ...node, signal: searching.signal, found };
      beforeExit(() => strategy.leave?.(context));
      (async () => strategy.search(context))().then((addresses) => addresses && found(addresses), failed);
      return () => searching.abort();
    },
    () => 'Try again',
  );
}
