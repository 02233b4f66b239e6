import type { Aggregator, Registry, RegistryContentType } from 'prom-client';
import { loadDependency } from '../../base/dependency.js';
import { checkArgument, checkOptions, invalidOption, type Rules, rule } from '../../base/options.js';
import { hostOf } from '../../node/host.js';
import type { TablemeshNode } from '../../node/node.js';
import { AGGREGATORS, METRICS, type Scrape } from './metrics.js';
import requireClient from './require-client.cjs';

export interface MetricsOptions {
  /** Begins the name of every metric. Default: `'tablemesh_'`. */
  prefix?: string;
}

const RULES: Rules<MetricsOptions> = {
  prefix: rule(
    'letters, digits and underscores, with no digit first',
    (value) => typeof value === 'string' && /^([A-Za-z_]\w*)?$/.test(value),
  ),
};
const REGISTRY = rule(
  'a Registry of prom-client',
  (value) => typeof (value as Registry | null)?.registerMetric === 'function',
);

/**
 * Adds a node's metrics to a prom-client registry, by default the global one. They are read from the node when the
 * registry is scraped, and cost nothing in between. Returns a function that removes them, as closing the node does.
 */
export function registerMetrics(
  node: TablemeshNode,
  registry?: Registry<RegistryContentType>,
  options?: MetricsOptions,
): () => void {
  hostOf(node, 'registerMetrics').life.checkOpen();
  const { prefix = 'tablemesh_' } = checkOptions('registerMetrics', options, RULES);
  const { Counter, Gauge, register } = loadDependency<typeof import('prom-client')>(
    'prometheus',
    'prom-client',
    requireClient,
  );
  const target = registry === undefined ? register : registry;
  checkArgument('registerMetrics', 'the registry', target, REGISTRY);
  const taken = METRICS.find(({ name }) => target.getSingleMetric(prefix + name));
  if (taken) {
    throw invalidOption(
      `registerMetrics: the registry has ${prefix}${taken.name} already. Give each node a prefix or a registry of its own.`,
    );
  }

  // A registry asks all of its metrics in one turn, so they share one reading.
  let scrape: Scrape | undefined;
  const read = (): Scrape => {
    if (scrape) return scrape;
    queueMicrotask(() => {
      scrape = undefined;
    });
    scrape = { ...node.stats(), health: node.health(), members: node.members() };
    return scrape;
  };

  const added = METRICS.map(({ name, help, labelNames, samples }) => {
    const collect = (): void => {
      metric.reset();
      // Without labels, a reset leaves a 0 even where there is nothing to measure.
      if (labelNames.length === 0) metric.remove();
      for (const [labels, value] of samples(read())) metric.inc(labels, value);
    };
    const aggregator: Aggregator = AGGREGATORS[name] ?? 'sum';
    const configuration = { name: prefix + name, help, labelNames, aggregator, registers: [target], collect };
    const metric = name.endsWith('_total') ? new Counter(configuration) : new Gauge(configuration);
    return [prefix + name, metric] as const;
  });
  const remove = (): void => {
    node.off('close', remove);
    for (const [name, metric] of added) if (target.getSingleMetric(name) === metric) target.removeSingleMetric(name);
  };
  node.on('close', remove);
  return remove;
}
