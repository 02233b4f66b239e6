import { messageOf, TablemeshError } from '../base/error.js';
import { invalidOption } from '../base/options.js';
import { wait } from '../base/wait.js';
import { isLoopback, parseAddress } from '../cluster/address.js';
import type { DiscoveryContext, Finder } from '../discovery/discovery.js';
import { type DiscoveryOption, plan } from '../discovery/plan.js';
import type { ClientSetup } from './options.js';

/** Where `tablemesh serve` listens and a client looks, when nothing says otherwise. */
export const DEFAULT_ADDRESS = '127.0.0.1:4370';

const SEARCH_MS = 5000;

/** The addresses that a client was given, or with none the default. */
export function givenAddresses({ peers, discovery, secrets, wording }: ClientSetup): readonly string[] {
  const outside = peers.find((peer) => !isLoopback(parseAddress(peer)?.host ?? ''));
  if (outside && secrets.length === 0)
    throw invalidOption(`${outside} is not loopback, so it needs the cluster's secret. Put that in ${wording.secret}.`);
  return peers.length > 0 || discovery ? peers : [DEFAULT_ADDRESS];
}

/** The first answer that names a member. A client announces nothing. */
export async function discover(
  option: DiscoveryOption,
  setup: ClientSetup,
  name: string,
  signal: AbortSignal,
): Promise<readonly string[]> {
  const { cluster, secrets, hasCluster, log, wording } = setup;
  const { choices, listen } = plan(option, { hasSecret: secrets.length > 0, hasCluster });
  const names = choices.map(({ strategy }) => strategy.name);
  const usable = choices.map(({ strategy }) => strategy).filter(({ isForMembers }) => !isForMembers);
  if (usable.length === 0)
    throw invalidOption(`Only members can use ${names.join(' or ')} discovery. Name a member in ${wording.peers}.`);
  const client = { name, cluster, log, secrets: () => secrets, id: name, listen, address: listen, isClient: true };
  let failure = `Check ${wording.cluster}`;
  for (const strategy of usable) {
    const addresses = await look(strategy, client, signal).catch((error) => {
      failure = messageOf(error).replace(/\.$/, '');
      return [];
    });
    if (addresses.length > 0) return addresses;
  }
  throw new TablemeshError(
    'NODE_DOWN',
    `${names.join(' and ')} discovery found no member of cluster ${JSON.stringify(cluster)}. ${failure}, or name a member in ${wording.peers}.`,
  );
}

async function look(
  finder: Finder,
  client: Omit<DiscoveryContext, 'signal' | 'found'>,
  signal: AbortSignal,
): Promise<readonly string[]> {
  const searching = new AbortController();
  const context = { ...client, signal: searching.signal, found(_: readonly string[]): void {} };
  try {
    return await wait(
      'It',
      { timeoutMs: SEARCH_MS, signal },
      (found, failed) => {
        context.found = found;
        (async () => finder.search(context))().then((addresses) => addresses && found(addresses), failed);
        return () => searching.abort();
      },
      () => 'Try again',
    );
  } finally {
    await (async () => finder.leave?.(context))().catch(() => {});
  }
}
