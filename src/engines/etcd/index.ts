import type * as Etcd from 'etcd3';
import { loadDependency } from '../../base/dependency.js';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import {
  checkArgument,
  checkOptions,
  DURATION,
  either,
  invalidOption,
  listOf,
  type Rules,
  rule,
  TEXT,
} from '../../base/options.js';
import type { Coordinator } from '../../coordination/coordinator.js';
import type { EtcdSetup } from './client.js';
import { EtcdPermits } from './permits.js';
import requireClient from './require-client.cjs';
import { EtcdSettings } from './settings.js';

export type { Coordinator };

export interface EtcdOptions {
  /** The members of etcd, each as `host:port`, `http://host:port` or `https://host:port`. */
  hosts: string | readonly string[];
  /** Of every key, before the cluster's name. Default: `'tablemesh/'`. */
  prefix?: string;
  /** How long the tasks of a node that died wait to be taken over. From 2,000. Default: 10,000. */
  leaseMs?: number;
  /** How long one member has to answer. Default: a fifth of `leaseMs`. */
  requestTimeoutMs?: number;
  /** How often each node reads the config. Default: 1,000. */
  pollMs?: number;
  auth?: { username: string; password: string };
  /** For TLS. */
  credentials?: { rootCertificate: Buffer; privateKey?: Buffer; certChain?: Buffer };
  /** Passed to gRPC. */
  grpcOptions?: Readonly<Record<string, string | number>>;
}

type NestedOptions = Record<string, unknown> | null;

const HOST = rule(
  "a member of etcd, such as '10.0.0.5:2379'",
  (value) => typeof value === 'string' && /^(https?:\/\/)?[^\s/,@]+:\d{1,5}$/.test(value),
);

const RULES: Rules<EtcdOptions> = {
  hosts: either(
    HOST,
    rule('an array of one or more', (value) => listOf(HOST).accepts(value) && (value as []).length > 0),
  ),
  prefix: TEXT,
  leaseMs: rule('a number of milliseconds from 2000', (value) => DURATION.accepts(value) && (value as number) >= 2000),
  requestTimeoutMs: DURATION,
  pollMs: DURATION,
  auth: rule('{ username, password }', (auth) =>
    ['username', 'password'].every((name) => TEXT.accepts((auth as NestedOptions)?.[name])),
  ),
  credentials: rule(
    '{ rootCertificate, privateKey, certChain } as Buffers, the last two together or not at all',
    (value) => {
      const { rootCertificate, privateKey, certChain } = (value as NestedOptions) ?? {};
      return (privateKey || certChain ? [rootCertificate, privateKey, certChain] : [rootCertificate]).every(
        Buffer.isBuffer,
      );
    },
  ),
  grpcOptions: rule('an object', (value) => typeof value === 'object' && value !== null),
};

/** For the `coordinator` option of Tasks, Config and Atomic. Each opens connections of its own, which close with its node. */
export function etcdCoordinator(options: EtcdOptions): Coordinator {
  const checked = checkOptions('etcdCoordinator', options, RULES);
  checkArgument('etcdCoordinator', 'hosts', checked.hosts, RULES.hosts);
  const { prefix = 'tablemesh/', leaseMs = 10_000, requestTimeoutMs = leaseMs / 5, pollMs = 1000 } = checked;
  const { auth, credentials, grpcOptions } = checked;
  const hosts = [options.hosts].flat();
  if (new Set(hosts.map((host) => host.startsWith('https:'))).size > 1)
    throw invalidOption('etcdCoordinator: hosts must all be https, or none.');
  const setup: EtcdSetup = {
    Client: loadClient().Etcd3,
    hosts,
    prefix,
    leaseMs,
    requestTimeoutMs,
    pollMs,
    connection: { auth, credentials, grpcOptions },
  };
  return {
    kind: 'coordinator',
    name: 'etcd',
    permits: (host, changed) => new EtcdPermits(setup, host, changed),
    settings: (host) => new EtcdSettings(setup, host),
  };
}

function loadClient(): typeof Etcd {
  let etcd: typeof Etcd;
  try {
    etcd = loadDependency('etcd', 'etcd3', requireClient);
  } catch (cause) {
    if (codeOf(cause) !== 'ENOENT' && !messageOf(cause).includes('__dirname')) throw cause;
    throw noProtoFiles(cause);
  }
  // After a first try has failed, webpack gives the module half made.
  if (!etcd.Etcd3) throw noProtoFiles();
  // Its errors are told apart, and its messages made, by the names of their classes, which a minifier changes.
  for (const [name, exported] of Object.entries(etcd))
    if (name.endsWith('Error') && typeof exported === 'function')
      Object.defineProperty(exported, 'name', { value: name });
  return etcd;
}

function noProtoFiles(cause?: unknown): TablemeshError {
  const advice =
    'In a bundle, mark etcd3 as external, or ship its proto folder as docs/guides/recipes/bundling.md says.';
  return new TablemeshError('MISSING_DEPENDENCY', `etcd3 cannot read its proto files. ${advice}`, { cause });
}
