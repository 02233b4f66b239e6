import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { until } from '../../dist/cli/bench/measure.js';

export const HOST = '127.0.0.1';
/** Of this run: tablemesh's secret, the password of Redis, and Erlang's cookie. */
export const SECRET = randomBytes(24).toString('hex');

export async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Resolves once the child's port takes connections. */
async function listening(child, port) {
  let failure;
  child.ended.then((error) => {
    failure = error;
  });
  await until(`${child.spawnfile} to listen`, async () => {
    if (failure) throw failure;
    const socket = connect(port, HOST);
    return once(socket, 'connect')
      .then(Boolean, () => false)
      .finally(() => socket.destroy());
  });
}

/** Valkey takes the same settings. With `tls`, a key and a certificate, clients and replicas link over TLS. */
export async function startRedis(scope, program = 'redis-server', tls = undefined) {
  const port = await freePort();
  const folder = scope.folder();
  const settings = [
    `bind ${HOST}`,
    `port ${port}`,
    `unixsocket ${JSON.stringify(join(folder, 's'))}`,
    `dir ${JSON.stringify(folder)}`,
    `requirepass ${SECRET}`,
    `masterauth ${SECRET}`,
    'save ""',
    'repl-diskless-sync yes',
    'repl-diskless-sync-delay 0',
    'repl-diskless-load on-empty-db',
    'enable-debug-command local', // DEBUG RELOAD loads a dump into a running server
    'repl-timeout 86400', // it is frozen while the others run
    'client-output-buffer-limit replica 0 0 0',
  ];
  if (tls) {
    const files = Object.entries({ cert: tls.cert, 'ca-cert': tls.cert, key: tls.key });
    settings.push('port 0', `tls-port ${port}`, 'tls-replication yes', 'tls-auth-clients no');
    settings.push(...files.map(([kind, path]) => `tls-${kind}-file ${JSON.stringify(path)}`));
  }
  writeFileSync(join(folder, 'redis.conf'), settings.join('\n'));
  await listening(scope.spawn(program, [join(folder, 'redis.conf')]), port);
  return { host: HOST, port, password: SECRET, folder, cert: tls?.cert };
}

/** The port of an epmd of our own. The system's is left alone. */
export async function startEpmd(scope) {
  const port = await freePort();
  await listening(scope.spawn('epmd', ['-address', HOST, '-port', `${port}`]), port);
  return port;
}

/** Debian puts nats-server where only root's PATH looks. */
export const NATS_ENVIRONMENT = { PATH: `${process.env.PATH}:/usr/sbin` };

export async function startNats(scope) {
  const port = await freePort();
  const child = scope.spawn('nats-server', ['--addr', HOST, '--port', `${port}`], { env: NATS_ENVIRONMENT });
  await listening(child, port);
  return { address: `${HOST}:${port}`, pid: child.pid };
}

export const ETCD_ENVIRONMENT = { ETCD_UNSUPPORTED_ARCH: process.arch };

/** With its defaults, by which it syncs each entry to disk. */
export async function startEtcd(scope, size) {
  const url = async () => `http://${HOST}:${await freePort()}`;
  const members = [];
  while (members.length < size) members.push({ name: `m${members.length}`, client: await url(), peer: await url() });
  const cluster = members.map(({ name, peer }) => `${name}=${peer}`).join();
  const started = members.map(({ name, client, peer }) => {
    const flags = [`--name=${name}`, `--data-dir=${scope.folder()}`, `--initial-cluster=${cluster}`];
    flags.push(`--listen-client-urls=${client}`, `--advertise-client-urls=${client}`);
    flags.push(`--listen-peer-urls=${peer}`, `--initial-advertise-peer-urls=${peer}`);
    return listening(scope.spawn('etcd', flags, { env: ETCD_ENVIRONMENT }), Number(new URL(client).port));
  });
  await Promise.all(started);
  return { hosts: members.map(({ client }) => client) };
}
