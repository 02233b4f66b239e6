import type { StrategyName } from './traits.js';

/** The strategy that `auto` stands for in this process, and why. */
export function suitedStrategy(hasSecret: boolean): [name: Exclude<StrategyName, 'dns'>, reason: string] {
  const { KUBERNETES_SERVICE_HOST, CONSUL_HTTP_ADDR, NODE_ENV } = process.env;
  if (KUBERNETES_SERVICE_HOST) return ['kubernetes', 'KUBERNETES_SERVICE_HOST is set'];
  if (CONSUL_HTTP_ADDR) return ['consul', 'CONSUL_HTTP_ADDR is set'];
  if (!hasSecret) return ['local', 'there is no secret'];
  if (NODE_ENV === 'production') return ['gossip', 'there is a secret, and NODE_ENV is production'];
  return ['mdns', 'there is a secret, and NODE_ENV is not production'];
}
