import { BOOLEAN, DURATION, either, FUNCTION, listOf, NAME, oneOf, type Rules, rule } from '../../base/options.js';
import { WAIT_RULES, type WaitOptions } from '../../base/wait.js';
import { SEND_RULES, type SendOptions } from '../../cluster/channel-options.js';
import type { Key } from '../../codec/entry.js';
import { KEY } from '../../tables/table/options.js';
import type { Strategy } from './balancer.js';
import type { HealthCheck } from './health-check.js';

export interface ServiceOptions extends WaitOptions {
  capabilities?: readonly string[];
  meta?: unknown;
  /** An instance gets calls only while this returns true. One that throws or takes too long has failed. */
  health?: HealthCheck;
  /** Between the end of one check and the start of the next. Default: 1,000. */
  healthIntervalMs?: number;
  /** Default: 5,000. */
  healthTimeoutMs?: number;
}

export interface ServiceQuery {
  name?: string;
  /** The instance has all of these. */
  capabilities?: readonly string[];
  /** Left out, both kinds are listed. */
  healthy?: boolean;
}

export interface CastOptions extends SendOptions {
  /** Default: `'round-robin'`. */
  strategy?: Strategy;
  /** Short for `strategy: { key }`. */
  key?: Key;
  /** Only instances that have all of these. */
  capabilities?: readonly string[];
}

export interface CallOptions extends CastOptions, WaitOptions {}

const CAPABILITIES = listOf(NAME);
const BY_KEY = rule(
  `{ key } where key is ${KEY.expected}`,
  (value) => Object.keys(value ?? {}).join() === 'key' && KEY.accepts((value as { key: unknown }).key),
);

export const SERVICE_RULES: Rules<ServiceOptions> = {
  ...WAIT_RULES,
  capabilities: CAPABILITIES,
  meta: rule('any value', () => true),
  health: FUNCTION,
  healthIntervalMs: DURATION,
  healthTimeoutMs: DURATION,
};
export const QUERY_RULES: Rules<ServiceQuery> = { name: NAME, capabilities: CAPABILITIES, healthy: BOOLEAN };
export const CAST_RULES: Rules<CastOptions> = {
  ...SEND_RULES,
  strategy: either(oneOf('round-robin', 'random'), BY_KEY),
  key: KEY,
  capabilities: CAPABILITIES,
};
export const CALL_RULES: Rules<CallOptions> = { ...CAST_RULES, ...WAIT_RULES };
