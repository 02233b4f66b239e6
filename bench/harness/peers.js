import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { installed } from '../../test/system/programs.js';
import { RELEASE } from '../../test/system/release/build.js';
import { makeCertificate } from './certificate.js';
import { erlangStarter, startNodeMember } from './member.js';
import { ETCD_ENVIRONMENT, HOST, NATS_ENVIRONMENT, startEpmd, startEtcd, startNats, startRedis } from './servers.js';

const ROOT = join(import.meta.dirname, '../..');

function output(command, args, env) {
  return execFileSync(command, args, {
    cwd: ROOT,
    encoding: 'utf8',
    stdio: 'pipe',
    env: { ...process.env, ...env },
  }).trim();
}

const versionIn = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')).version;
const npmPackage = (name, folder = `node_modules/${name}`) => ({
  name,
  install: 'npm install',
  version: () => versionIn(join(ROOT, folder)),
});
const erlangPackage = (name, expression, debian) => ({
  name,
  install: `apt-get install ${debian}`,
  version: () =>
    output('erl', ['-noshell', '-eval', `io:put_chars(${expression}), halt().`], { ERL_CRASH_DUMP_SECONDS: '0' }),
});

const TABLEMESH = npmPackage('tablemesh', '.');
const OTP = erlangPackage('Erlang/OTP', 'erlang:system_info(otp_release)', 'erlang-base erlang-mnesia');
const MNESIA = erlangPackage(
  'Mnesia',
  'begin ok = application:load(mnesia), element(2, application:get_key(mnesia, vsn)) end',
  'erlang-mnesia',
);
const REDIS = {
  name: 'Redis',
  install: 'apt-get install redis-server',
  version: () => /v=(\S+)/.exec(output('redis-server', ['--version']))[1],
};
const VALKEY = {
  name: 'Valkey',
  install: '.ci/servers',
  version: () => /v=(\S+)/.exec(output(installed('valkey-server'), ['--version']))[1],
};
const ETCD = {
  name: 'etcd',
  install: 'apt-get install etcd-server',
  version: () => /Version: (\S+)/.exec(output('etcd', ['--version'], ETCD_ENVIRONMENT))[1],
};
const LMDB = { ...npmPackage('lmdb', 'bench/native/node_modules/lmdb'), install: 'npm ci --prefix bench/native' };
const BUILD_RELEASE = "import('./test/system/release/build.js').then(({ setup }) => setup())";
const RELEASED = {
  name: 'last release',
  install: `node -e "${BUILD_RELEASE}"`,
  version() {
    output(process.execPath, ['-e', BUILD_RELEASE]);
    return versionIn(RELEASE);
  },
};
const NATS = {
  name: 'nats-server',
  install: 'apt-get install nats-server',
  version: () => /v(\d\S+)/.exec(output('nats-server', ['--version'], NATS_ENVIRONMENT))[1],
};

const inNode = (name, fixed) => () => (scope, setup) => startNodeMember(scope, name, { ...fixed, ...setup });
const withRedis = () => async (scope) => startNodeMember(scope, 'redis', await startRedis(scope));

/** `prepare(scope)` starts what a peer's members share, and gives `start(scope, setup)`, which starts one of them. */
export const PEERS = {
  tablemesh: { label: 'tablemesh', needs: [TABLEMESH], prepare: inNode('tablemesh') },
  'tablemesh-tls': { label: 'tablemesh over TLS', needs: [TABLEMESH], prepare: inNode('tablemesh', { apart: true }) },
  'tablemesh-nats': {
    label: 'tablemesh over NATS',
    needs: [TABLEMESH, NATS, npmPackage('@nats-io/transport-node')],
    async prepare(scope) {
      const { address, pid } = await startNats(scope);
      return Object.assign(inNode('tablemesh', { nats: address })(), { serverPid: pid });
    },
  },
  'tablemesh-prometheus': {
    label: 'tablemesh with metrics',
    needs: [TABLEMESH, npmPackage('prom-client')],
    prepare: inNode('tablemesh', { metrics: true }),
  },
  release: {
    label: 'the last release',
    needs: [RELEASED],
    prepare: inNode('tablemesh', { library: pathToFileURL(join(RELEASE, 'dist/index.js')).href }),
  },
  map: { label: 'Map', needs: [], prepare: inNode('map') },
  'lru-cache': { label: 'lru-cache', needs: [npmPackage('lru-cache')], prepare: inNode('lru-cache') },
  lmdb: {
    label: 'lmdb',
    needs: [LMDB],
    prepare: () => (scope) => startNodeMember(scope, 'lmdb', { folder: scope.folder() }),
  },
  yjs: { label: 'Yjs', needs: [npmPackage('yjs'), npmPackage('ws')], prepare: inNode('yjs') },
  redis: { label: 'Redis', needs: [REDIS, npmPackage('ioredis')], prepare: withRedis },
  'redis-unix': {
    label: 'Redis over its socket file',
    needs: [REDIS, npmPackage('ioredis')],
    prepare: () => async (scope) => startNodeMember(scope, 'redis', { ...(await startRedis(scope)), overFile: true }),
  },
  'redis-tls': {
    label: 'Redis over TLS',
    needs: [REDIS, npmPackage('ioredis')],
    prepare(outer) {
      const tls = makeCertificate(`IP:${HOST}`, outer.folder());
      return async (scope) => startNodeMember(scope, 'redis', await startRedis(scope, 'redis-server', tls));
    },
  },
  'empty-member': { label: 'an empty member', needs: [TABLEMESH], prepare: inNode('tablemesh', { apart: true }) },
  ws: { label: 'bare ws over TLS', needs: [npmPackage('ws')], prepare: inNode('ws') },
  'redis-cached': {
    label: 'Redis, client cache',
    needs: [REDIS, npmPackage('redis')],
    prepare: () => async (scope) => startNodeMember(scope, 'redis-cached', await startRedis(scope)),
  },
  valkey: {
    label: 'Valkey',
    needs: [VALKEY, npmPackage('ioredis')],
    prepare: () => async (scope) =>
      startNodeMember(scope, 'redis', await startRedis(scope, installed('valkey-server'))),
  },
  'connect-redis': {
    label: 'connect-redis',
    needs: [REDIS, ...['connect-redis', 'redis', 'express', 'express-session'].map((name) => npmPackage(name))],
    prepare: withRedis,
  },
  'keyv-redis': {
    label: '@keyv/redis',
    needs: [REDIS, npmPackage('@keyv/redis'), npmPackage('keyv')],
    prepare: withRedis,
  },
  'redis-adapter': {
    label: '@socket.io/redis-adapter',
    needs: [REDIS, ...['@socket.io/redis-adapter', 'socket.io', 'ioredis'].map((name) => npmPackage(name))],
    prepare: withRedis,
  },
  etcd: {
    label: 'etcd',
    needs: [ETCD, npmPackage('etcd3')],
    prepare: () => async (scope) => startNodeMember(scope, 'etcd', await startEtcd(scope, 3)),
  },
  ets: { label: 'ETS', needs: [OTP], prepare: (scope) => erlangStarter(scope, 'ets') },
  mnesia: {
    label: 'Mnesia',
    needs: [OTP, MNESIA],
    prepare: async (scope) => erlangStarter(scope, 'mnesia', await startEpmd(scope)),
  },
};

/** `{ versions }` of what the peer needs, or `{ install }`: the command that brings the first thing that it lacks. */
export function findPeer(peer) {
  const versions = {};
  for (const { name, install, version } of PEERS[peer].needs) {
    try {
      versions[name] = version();
    } catch {
      return { install };
    }
  }
  return { versions };
}
