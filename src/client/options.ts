import { Log, type Logger } from '../base/log.js';
import { checkOptions, type Rules } from '../base/options.js';
import { realRuntime } from '../base/real-runtime.js';
import { DEFAULT_TIMEOUT_MS, WAIT_RULES, type WaitOptions } from '../base/wait.js';
import { linkKeys, type SharedKey } from '../cluster/secret.js';
import type { DiscoveryOption } from '../discovery/plan.js';
import { NODE_RULES, type NodeOptions, optionOf } from '../node/options.js';

export interface ClientOptions extends Pick<NodeOptions, 'cluster' | 'secret' | 'logger' | 'env'> {
  /** Members as `host:port`. Any one leads to the others. Default, with no `discovery`: `127.0.0.1:4370`. */
  peers?: readonly string[];
  /** How to find members: `'local'`, `'dns'`, `'kubernetes'`, `'consul'`, a `Discovery` object, or a list of them. */
  discovery?: DiscoveryOption;
  /** How long `connect` waits for a member, and each later call for its answer. Default: 10,000. */
  timeoutMs?: number;
  /** Rejects `connect` with `ABORTED` when this aborts. */
  signal?: WaitOptions['signal'];
}

/** How errors name the settings, which the command line takes as flags. */
export interface Wording {
  readonly peers: string;
  readonly cluster: string;
  readonly secret: string;
  /** For nodes that find each other on this host. */
  readonly local: string;
}

/** The options, checked, with the environment and the defaults filled in. */
export interface ClientSetup {
  readonly cluster: string;
  readonly hasCluster: boolean;
  readonly secrets: readonly string[];
  readonly keys: Promise<SharedKey[]>;
  readonly peers: readonly string[];
  readonly discovery: DiscoveryOption | undefined;
  readonly timeoutMs: number;
  readonly log: Log;
  readonly wording: Wording;
  /** For the command line: it takes a member that is still joining, and fails as soon as none answers. */
  readonly isOperator?: boolean;
  /** It never moves to another member, which would know nothing of its work. */
  readonly stays?: boolean;
}

const { cluster, secret, peers, discovery, logger, env } = NODE_RULES;
const RULES: Rules<ClientOptions> = { cluster, secret, peers, discovery, logger, env, ...WAIT_RULES };

const WORDING: Wording = {
  peers: 'the peers option or TABLEMESH_PEERS',
  cluster: 'the cluster option or TABLEMESH_CLUSTER',
  secret: 'the secret option or TABLEMESH_SECRET',
  local: "discovery: 'local', and their cluster",
};

/** Warnings and worse, to stderr, as a node's are written. To load pino would take a third of a script's start. */
function defaultLogger(): Logger {
  const writer = (level: number) => (fields: object, msg: string) =>
    process.stderr.write(
      `${JSON.stringify({ level, time: Date.now(), pid: process.pid, name: 'tablemesh', ...fields, msg })}\n`,
    );
  return { debug() {}, info() {}, warn: writer(40), error: writer(50) };
}

/** An option beats a variable. */
export function setUpClient(given: ClientOptions | undefined): ClientSetup {
  const options = checkOptions('connect', given, RULES);
  const isPlaced = options.peers !== undefined || options.discovery !== undefined;
  const place = isPlaced ? { ...options, env: false } : options;
  const cluster = optionOf(options, 'cluster');
  const secrets = [optionOf(options, 'secret') ?? []].flat();
  return {
    cluster: cluster ?? 'default',
    hasCluster: cluster !== undefined,
    secrets,
    keys: linkKeys(secrets),
    peers: [...(optionOf(place, 'peers') ?? [])],
    discovery: optionOf(place, 'discovery'),
    timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUT_MS,
    log: new Log(options.logger ?? defaultLogger(), realRuntime),
    wording: WORDING,
  };
}
