import { either, invalidOption, listOf, oneOf, rule } from '../base/options.js';
import { formatAddress, isLoopback } from '../cluster/address.js';
import { MIN_SECRET_LENGTH } from '../cluster/secret.js';
import { type Choice, DISCOVERY, type Discovery, type Finder } from './discovery.js';
import { isWildcard, split } from './network.js';
import { discoveryOf, STRATEGIES, type StrategyName, suitedStrategy } from './strategies.js';

type StrategyOption = 'auto' | StrategyName | Discovery;
export type DiscoveryOption = StrategyOption | readonly StrategyOption[];

/** The `discovery` option, turned into strategies and the addresses that suit them. */
export interface Plan {
  readonly choices: readonly Choice[];
  readonly listen: string;
  readonly advertise: string | undefined;
}

const ENTRY = either(oneOf('auto', ...Object.keys(STRATEGIES)), DISCOVERY);
export const DISCOVERY_OPTION = either(
  ENTRY,
  rule('a list of one or more of those', (value) => listOf(ENTRY).accepts(value) && (value as []).length > 0),
);

function named(name: StrategyName): Discovery {
  let loaded: Finder | undefined;
  return discoveryOf(name, {
    async search(context) {
      loaded ??= await STRATEGIES[name].load();
      context.signal.throwIfAborted();
      return loaded.search(context);
    },
    leave: (context) => loaded?.leave?.(context),
  });
}

function choose(entry: StrategyOption, hasSecret: boolean): Choice {
  if (typeof entry !== 'string') return entry.choose?.(hasSecret) ?? { strategy: entry };
  if (entry !== 'auto') return { strategy: named(entry) };
  const [name, reason] = suitedStrategy(hasSecret);
  return { strategy: named(name), reason };
}

/** Of several strategies' addresses, one that other hosts can reach serves the rest too, and so does a fixed port. */
function reach(listen: string): number {
  const { host, port } = split(listen);
  return (isLoopback(host) ? 0 : 2) + (port === 0 ? 0 : 1);
}

function checkNoSecret({ strategy, reason }: Choice, listen: string | undefined): void {
  const { host } = split(listen ?? strategy.listen ?? '127.0.0.1:0');
  if (isLoopback(host) && !strategy.needsSecret) return;
  const chosen = reason ? `, which 'auto' chose because ${reason},` : '';
  throw invalidOption(
    `createNode: ${strategy.name} discovery${chosen} needs a secret. Set the secret option, or TABLEMESH_SECRET, to the same ${MIN_SECRET_LENGTH} or more characters on every node. For the processes of one host, use discovery 'local'.`,
  );
}

/** With no secret of their own, all of a user's nodes share one. Only the name then keeps two apps apart. */
function checkNoCluster({ strategy }: Choice): void {
  if (!strategy.findsStrangers) return;
  throw invalidOption(
    `${strategy.name} discovery needs the name of a cluster, or a secret, or it would join your other apps. Set the cluster option, --cluster or TABLEMESH_CLUSTER. To keep a dataDir or nodes that have had no name, use cluster: 'default'.`,
  );
}

export function plan(
  option: DiscoveryOption,
  given: {
    readonly listen?: string;
    readonly advertise?: string;
    readonly hasSecret: boolean;
    readonly hasCluster: boolean;
  },
): Plan {
  const choices = [...new Set([option].flat())].map((entry) => choose(entry, given.hasSecret));
  if (!given.hasSecret) for (const choice of choices) checkNoSecret(choice, given.listen);
  if (!given.hasSecret && !given.hasCluster) for (const choice of choices) checkNoCluster(choice);
  const wishes = choices.flatMap(({ strategy }) => strategy.listen ?? []).sort((a, b) => reach(b) - reach(a));
  const listen = given.listen ?? wishes[0] ?? '127.0.0.1:0';
  const { host, port } = split(listen);
  if (given.advertise !== undefined && given.listen === undefined && port === 0)
    throw invalidOption('createNode: advertise needs listen, the address that it leads to.');
  const advertiseHost = choices.find(({ strategy }) => strategy.advertiseHost)?.strategy.advertiseHost;
  const suited = advertiseHost && isWildcard(host) && port !== 0 ? formatAddress(advertiseHost, port) : undefined;
  return { choices, listen, advertise: given.advertise ?? suited };
}
