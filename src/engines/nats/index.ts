import type * as Nats from '@nats-io/transport-node';
import { loadDependency } from '../../base/dependency.js';
import {
  BOOLEAN,
  checkArgument,
  checkOptions,
  DURATION,
  either,
  FUNCTION,
  invalidOption,
  listOf,
  type Rule,
  rule,
  TEXT,
  wholeNumber,
} from '../../base/options.js';
import type { Transport } from '../../cluster/transport.js';
import { NatsEndpoint } from './endpoint.js';
import requireClient from './require-client.cjs';
import { MAX_SECRETS } from './wire.js';

/** The options of the official client, but for those that the transport decides. */
export interface NatsTransportOptions
  extends Omit<Nats.NodeConnectionOptions, 'servers' | 'port' | 'noEcho' | 'waitOnFirstConnect'> {
  /** One or more of `host:port`, `nats://host:port` or `tls://host:port`. */
  servers: string | readonly string[];
}

const SERVER = rule(
  "a NATS server, such as 'nats://10.0.0.5:4222'",
  (value) => typeof value === 'string' && /^((nats|tls):\/\/)?[^\s/,]+\/?$/.test(value),
);
const SERVERS = either(
  SERVER,
  rule('an array of one or more', (value) => listOf(SERVER).accepts(value) && (value as []).length > 0),
);

const RULES: Record<string, Rule> = {
  servers: SERVERS,
  name: TEXT,
  user: TEXT,
  pass: TEXT,
  token: TEXT,
  authenticator: either(FUNCTION, listOf(FUNCTION)),
  tls: rule("the client's TLS options, or null", (value) => typeof value === 'object'),
  timeout: DURATION,
  pingInterval: DURATION,
  maxPingOut: wholeNumber(1),
  reconnect: BOOLEAN,
  maxReconnectAttempts: wholeNumber(-1),
  reconnectTimeWait: wholeNumber(0),
  reconnectJitter: wholeNumber(0),
  reconnectJitterTLS: wholeNumber(0),
  reconnectDelayHandler: FUNCTION,
  ignoreAuthErrorAbort: BOOLEAN,
  ignoreClusterUpdates: BOOLEAN,
  noRandomize: BOOLEAN,
  resolve: BOOLEAN,
  inboxPrefix: TEXT,
  noAsyncTraces: BOOLEAN,
  pedantic: BOOLEAN,
  verbose: BOOLEAN,
  debug: BOOLEAN,
};

/** For the `transport` option of `createNode`. Each node that is given it makes a connection of its own. */
export function natsTransport(options: NatsTransportOptions): Transport {
  const checked = checkOptions<Record<string, unknown>>('natsTransport', options as never, RULES);
  checkArgument('natsTransport', 'servers', checked.servers, SERVERS);
  const nats = loadDependency<typeof Nats>('nats', '@nats-io/transport-node', requireClient);
  const given = Object.fromEntries(Object.entries(checked).filter(([, value]) => value !== undefined));
  const servers = [options.servers].flat();
  // The client drops a URL's scheme and credentials without a word.
  if (servers.some((server) => server.includes('@')))
    throw invalidOption('natsTransport: give credentials as user and pass, or as token, and not in servers.');
  if (servers.some((server) => server.startsWith('tls://'))) {
    if (given.tls === null) throw invalidOption('natsTransport: tls cannot be null for a tls:// server.');
    given.tls ??= {};
  }
  return {
    kind: 'transport',
    name: 'nats',
    open(node) {
      if (node.secrets.length > MAX_SECRETS) {
        throw invalidOption(`createNode: over NATS, secret may list at most ${MAX_SECRETS} secrets.`);
      }
      return new NatsEndpoint({ nats, options: { ...given, servers } }, node);
    },
  };
}
