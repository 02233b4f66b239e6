import { randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import type { Logger } from '../base/log.js';
import {
  BOOLEAN,
  checkOptions,
  DURATION,
  either,
  invalidOption,
  listOf,
  NAME,
  oneOf,
  type Rules,
  rule,
  TEXT,
  wholeNumber,
} from '../base/options.js';
import { DEFAULT_SETTINGS, type Settings } from '../base/settings.js';
import { WAIT_RULES, type WaitOptions } from '../base/wait.js';
import { type HostAndPort, isLoopback, parseAddress } from '../cluster/address.js';
import { MIN_SECRET_LENGTH } from '../cluster/secret.js';
import type { Transport } from '../cluster/transport.js';
import type { Choice } from '../discovery/discovery.js';
import { DISCOVERY_OPTION, type DiscoveryOption, plan } from '../discovery/plan.js';

export interface NodeOptions {
  /** Unique among live nodes. Default: the host name, the pid and a random suffix. */
  name?: string;
  /** Nodes of different clusters never mix. Default: `'default'`, but `discovery` needs this or `secret`. */
  cluster?: string;
  /** At least 16 characters; or `[current, ...alsoAccepted]` while rotating. Needed beyond loopback. */
  secret?: string | readonly string[];
  /** `host:port`, where port 0 picks one. Default when clustered: `127.0.0.1:0`, or what suits `discovery`. */
  listen?: string;
  /** The `host:port` that others dial, when it differs from `listen`. */
  advertise?: string;
  /** Any one live member leads to all the others. May include this node. */
  peers?: readonly string[];
  /** How to find the other nodes: a strategy's name, a `Discovery` object, or a list of them. */
  discovery?: DiscoveryOption;
  /** In place of `listen`, `advertise`, `peers` and `discovery`. Needs `secret`. */
  transport?: Transport;
  /** The size that a majority is counted against. */
  expectedNodes?: number;
  /** With `'auto'` each side of a split goes on by itself, so that one atomic call can succeed on both. Default: `'manual'`. */
  recover?: 'manual' | 'auto';
  /** A folder that keeps the tables across restarts. */
  dataDir?: string;
  /** Lets the processes of one host all take the same `dataDir`, and find each other through it. Default: `false`. */
  shareDataDir?: boolean;
  /** The longest that a write waits to be synced to `dataDir`. Default: 1,000. */
  fsyncMs?: number;
  /** Default: 1,000. */
  heartbeatMs?: number;
  /** A peer that is silent for this long is offline. Default: 5,000, or five heartbeats if that is longer. */
  downAfterMs?: number;
  /**
   * How long `ready()` waits for other nodes, before it starts without them and may serve old rows. By default a node
   * that is not among its own `peers` waits until one answers, any other for 5,000, and for 30,000 if its `dataDir`
   * remembers members that outlived it.
   */
  joinTimeoutMs?: number;
  /** How long a delete also beats older writes that had not arrived. Longer while a member is away. Default: 600,000. */
  tombstoneMs?: number;
  /** For each table. Past this the oldest go early, and `health()` says so. Default: 250,000. */
  maxTombstones?: number;
  /** A pino logger. Default: warnings and worse, to stderr. */
  logger?: Logger;
  /** With `false`, no `TABLEMESH_` variable fills in an option, so that a test cannot join a live cluster. */
  env?: boolean;
}

/** The options, checked, with the environment and the defaults filled in. */
export interface NodeSetup
  extends Pick<NodeOptions, 'advertise' | 'transport' | 'expectedNodes' | 'recover' | 'dataDir' | 'logger'> {
  readonly name: string;
  readonly cluster: string;
  readonly secrets: readonly string[];
  readonly shareDataDir: boolean;
  /** Absent for a local store. */
  readonly listen: string | undefined;
  readonly peers: readonly string[];
  /** Those of them that name this node, whether or not it can dial itself there. */
  readonly ownPeers: readonly string[];
  readonly discovery: readonly Choice[];
  readonly settings: Settings;
}

export interface FlushOptions extends WaitOptions {
  /** `'all'` online nodes (default), a `'majority'` of `expectedNodes`, or a number of nodes. This one always counts. */
  acks?: 'all' | 'majority' | number;
  /** Also wait for this node's fsync. */
  disk?: boolean;
}

export const FLUSH_RULES: Rules<FlushOptions> = {
  ...WAIT_RULES,
  acks: either(oneOf('all', 'majority'), wholeNumber(1)),
  disk: BOOLEAN,
};

const SECRET = rule(
  `a string of at least ${MIN_SECRET_LENGTH} characters`,
  (value) => typeof value === 'string' && value.length >= MIN_SECRET_LENGTH,
);
const DIALLABLE = rule("a host and a port, such as '10.0.0.5:4370' or '[::1]:4370'", (value) =>
  Boolean(parseAddress(value)?.port),
);

export const NODE_RULES: Rules<NodeOptions> = {
  name: NAME,
  cluster: NAME,
  secret: either(
    SECRET,
    rule('an array of one or more such strings', (value) => listOf(SECRET).accepts(value) && (value as []).length > 0),
  ),
  listen: rule(
    "a host and a port, such as '0.0.0.0:4370' or '127.0.0.1:0'",
    (value) => parseAddress(value) !== undefined,
  ),
  advertise: DIALLABLE,
  peers: listOf(DIALLABLE),
  discovery: DISCOVERY_OPTION,
  transport: rule('what natsTransport returned', (value) => typeof (value as Transport | null)?.open === 'function'),
  expectedNodes: wholeNumber(1),
  recover: oneOf('manual', 'auto'),
  dataDir: TEXT,
  shareDataDir: BOOLEAN,
  fsyncMs: DURATION,
  heartbeatMs: DURATION,
  downAfterMs: DURATION,
  joinTimeoutMs: DURATION,
  tombstoneMs: rule(
    'a finite number of milliseconds from 1',
    (value) => Number.isFinite(value) && (value as number) >= 1,
  ),
  maxTombstones: wholeNumber(1),
  env: BOOLEAN,
  logger: rule('a pino logger', (value) =>
    (['debug', 'info', 'warn', 'error'] as const).every(
      (level) => typeof (value as Logger | null)?.[level] === 'function',
    ),
  ),
};

const asIs = (text: string): string => text;
const asList = (text: string): string[] => text.split(/[\s,]+/).filter(Boolean);

const asFlag = (text: string): unknown => (/^(true|1)$/i.test(text) ? true : /^(false|0)$/i.test(text) ? false : text);

const VARIABLES: { readonly [Name in keyof NodeOptions]: [variable: string, parse: (text: string) => unknown] } = {
  name: ['TABLEMESH_NAME', asIs],
  cluster: ['TABLEMESH_CLUSTER', asIs],
  secret: [
    'TABLEMESH_SECRET',
    (text) => (process.env.TABLEMESH_OTHER_SECRET ? [text, process.env.TABLEMESH_OTHER_SECRET] : text),
  ],
  listen: ['TABLEMESH_LISTEN', asIs],
  advertise: ['TABLEMESH_ADVERTISE', asIs],
  peers: ['TABLEMESH_PEERS', asList],
  discovery: ['TABLEMESH_DISCOVERY', asList],
  expectedNodes: ['TABLEMESH_EXPECTED_NODES', Number],
  recover: ['TABLEMESH_RECOVER', asIs],
  joinTimeoutMs: ['TABLEMESH_JOIN_TIMEOUT_MS', Number],
  dataDir: ['TABLEMESH_DATA_DIR', asIs],
  shareDataDir: ['TABLEMESH_SHARE_DATA_DIR', asFlag],
};

/** What a variable says of an option. One that is empty says nothing. */
export function fromEnvironment<Name extends keyof NodeOptions>(name: Name): NodeOptions[Name] {
  const [variable, parse] = VARIABLES[name] ?? [];
  const text = variable && process.env[variable];
  if (!text || !parse) return undefined;
  const value = parse(text);
  if (!NODE_RULES[name].accepts(value))
    throw invalidOption(`${variable}, which sets ${name}, must be ${NODE_RULES[name].expected}.`);
  return value as NodeOptions[Name];
}

/** The option, or else what its variable says. */
export function optionOf<Name extends keyof NodeOptions>(options: NodeOptions, name: Name): NodeOptions[Name] {
  return options[name] ?? (options.env === false ? undefined : fromEnvironment(name));
}

function defaultName(): string {
  return `${hostname().slice(0, 200)}-${process.pid}-${randomBytes(3).toString('hex')}`;
}

/** Without a secret, only this user's processes on this host may join. */
function checkLoopback(option: string, addresses: readonly (string | undefined)[]): void {
  const outside = addresses.find((address) => address !== undefined && !isLoopback(parseAddress(address)?.host ?? ''));
  if (outside === undefined) return;
  throw invalidOption(
    `${option} has ${outside}, which is not loopback, and that needs a secret. Set the secret option, or TABLEMESH_SECRET, to the same ${MIN_SECRET_LENGTH} or more characters on every node.`,
  );
}

/** A pod's own name may not resolve until it is ready. */
function namesThisHost(address: string, listen: string | undefined): boolean {
  const { host, port } = parseAddress(address) as HostAndPort;
  const firstLabel = (name: string): string => name.split('.')[0].toLowerCase();
  return !isIP(host) && firstLabel(host) === firstLabel(hostname()) && port === parseAddress(listen)?.port;
}

function checkTransport(options: NodeOptions, secrets: readonly string[]): void {
  const other = (['listen', 'advertise', 'peers', 'discovery'] as const).find((name) => options[name] !== undefined);
  if (other) throw invalidOption(`createNode: ${other} has no meaning beside transport. Leave one of them out.`);
  if (secrets.length === 0)
    throw invalidOption('createNode: transport needs a secret. Set the secret option, or TABLEMESH_SECRET.');
}

export function setUp(given: NodeOptions | undefined): NodeSetup {
  const options = checkOptions('createNode', given, NODE_RULES);
  const read = <Name extends keyof NodeOptions>(name: Name): NodeOptions[Name] => optionOf(options, name);
  const secrets = [read('secret') ?? []].flat();
  const { transport } = options;
  if (transport) checkTransport(options, secrets);
  const readMesh: typeof read = transport ? () => undefined : read;
  const peers = readMesh('peers');
  const discovery = readMesh('discovery');
  const stated = { listen: readMesh('listen'), advertise: readMesh('advertise') };
  const cluster = read('cluster');
  const identity = { hasSecret: secrets.length > 0, hasCluster: cluster !== undefined };
  const planned = discovery && plan(discovery, { ...stated, ...identity });
  const dataDir = read('dataDir');
  if (options.shareDataDir && dataDir === undefined)
    throw invalidOption('createNode: shareDataDir needs dataDir, the folder to share.');
  const shareDataDir = dataDir !== undefined && read('shareDataDir') === true;
  const dials = peers !== undefined || (shareDataDir && !transport);
  const { advertise, listen = dials ? '127.0.0.1:0' : undefined } = planned ?? stated;
  if (advertise !== undefined && listen === undefined)
    throw invalidOption('createNode: advertise needs listen, the address that it leads to.');
  if (secrets.length === 0) {
    checkLoopback('listen', [listen]);
    checkLoopback('advertise', [advertise]);
    checkLoopback('peers', peers ?? []);
  }
  return {
    name: read('name') ?? defaultName(),
    cluster: cluster ?? 'default',
    secrets,
    listen,
    advertise,
    transport,
    peers: [...(peers ?? [])],
    ownPeers: peers?.filter((peer) => peer === advertise || namesThisHost(peer, listen)) ?? [],
    discovery: planned?.choices ?? [],
    expectedNodes: read('expectedNodes'),
    recover: read('recover'),
    dataDir: dataDir && resolve(dataDir),
    shareDataDir,
    logger: options.logger,
    settings: settingsOf({ ...options, joinTimeoutMs: read('joinTimeoutMs') }),
  };
}

function settingsOf(options: NodeOptions): Settings {
  const defaults = DEFAULT_SETTINGS;
  const { heartbeatMs = Math.min(defaults.heartbeatMs, Math.ceil((options.downAfterMs ?? Infinity) / 5)) } = options;
  const { downAfterMs = Math.max(defaults.downAfterMs, 5 * heartbeatMs) } = options;
  if (downAfterMs < 2 * heartbeatMs) {
    throw invalidOption(
      `createNode: downAfterMs (${downAfterMs}) must be at least twice heartbeatMs (${heartbeatMs}), or live peers go offline.`,
    );
  }
  const { joinTimeoutMs = defaults.joinTimeoutMs, tombstoneMs = defaults.tombstoneMs } = options;
  const { maxTombstones = defaults.maxTombstones, fsyncMs = defaults.fsyncMs } = options;
  const { joinTimeoutMs: given } = options;
  const patience = given === undefined ? {} : { awaitMembersMs: given, awaitPeersMs: given };
  return { ...defaults, ...patience, heartbeatMs, downAfterMs, joinTimeoutMs, tombstoneMs, maxTombstones, fsyncMs };
}
