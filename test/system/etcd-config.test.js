import { promisify } from 'node:util';
import { getChannelzHandlers } from '@grpc/grpc-js';
import { Config } from 'tablemesh/config';
import { etcdCoordinator } from 'tablemesh/etcd';
import { expect, test } from 'vitest';
import { hostOf } from '../support/inside.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode, recordingLogger, startCluster } from '../support/nodes.js';
import { fill, SMALL, startEtcd } from './etcd-cluster.js';

const code = (promise) =>
  promise.then(
    () => 'done',
    (error) => error.code,
  );
const configOf = (node, { hosts }, options, validate) =>
  new Config(node, { validate, coordinator: etcdCoordinator({ hosts, pollMs: 100, ...options }) });

test('compare-and-set loses no update between nodes that are cut off from each other, while the leader dies', async () => {
  const etcd = await startEtcd(3);
  const network = await startNetwork(3);
  const all = network.nodes.map((node) => configOf(node, etcd));
  network.cut(network.nodes[0]);
  const confirmed = [];
  const append = (config, item) =>
    eventually(async () => {
      await config.catchUp();
      const list = config.get('list') ?? [];
      if (!list.includes(item)) await config.set('list', [...list, item], { ifVersion: config.version('list') });
      confirmed.push(item);
    }, 60_000);
  const leader = await etcd.leader();
  const appendAll = async (config, at) => {
    for (let item = at * 10; item < at * 10 + 10; item++) {
      await append(config, item);
      if (confirmed.length === 8) await leader.process.kill();
    }
  };
  await Promise.all(all.map(appendAll));
  const expected = Array.from({ length: 30 }, (_, item) => item);
  for (const config of all)
    await eventually(() => expect(config.get('list').toSorted((x, y) => x - y)).toEqual(expected));
});

test('ifVersion sees changes above and below its key, and one of two that race wins', async () => {
  const etcd = await startEtcd(1);
  const [a, b] = [openNode(), openNode()].map((node) => configOf(node, etcd));
  for (const [key, other] of [
    ['same', 'same'],
    ['db', 'db.host'],
    ['pool.max', 'pool'],
  ]) {
    // The other change commits after this one has checked its version, so only etcd can notice.
    const racing = configOf(openNode(), etcd, {}, () => b.set(other, {}));
    expect(await code(racing.set(key, 1, { ifVersion: 0 }))).toBe('VERSION_CONFLICT');
    expect(racing.version(key)).toBe(b.version(other));
  }
  const { version } = await a.set('db.port', 1n, { ifVersion: 0 });
  await b.set('db.user', 'ann');
  expect(await code(b.delete('db.port', { ifVersion: version + 1 }))).toBe('VERSION_CONFLICT');
  expect(b.get('db.port')).toBe(1n);
  await b.delete('db.port', { ifVersion: version });
  await eventually(() => expect(a.get('db')).toEqual({ host: {}, user: 'ann' }));
});

test('a veto or a value that is too large commits nothing, and clusters do not mix', async () => {
  const etcd = await startEtcd(1);
  const [a, b] = await startCluster(2);
  configOf(b, etcd, {}, (key) => key !== 'forbidden');
  const config = configOf(a, etcd);
  expect(await code(config.set('forbidden', 1))).toBe('REJECTED');
  expect(await code(config.set('large', 'x'.repeat(2 ** 20)))).toBe('LIMIT_EXCEEDED');
  await configOf(openNode({ cluster: 'default/config' }), etcd).set('mode', 1);
  await config.catchUp();
  expect([config.get(), await etcd.client.getAll().count()]).toEqual([{}, 1]);
});

test('without etcd changes fail and reads carry on, and a new etcd replaces the config', async () => {
  const etcd = await startEtcd(1);
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => configOf(node, etcd));
  for (const mode of ['first', 'second', 'old']) await a.set('mode', mode);
  await a.set('other', 1);
  await etcd.members[0].process.kill();
  await expect(b.set('mode', 'lost')).rejects.toMatchObject({
    code: 'COORDINATOR_UNAVAILABLE',
    message: expect.stringContaining(etcd.hosts[0]),
  });
  expect(nodes[1].health()).toEqual({ status: 'degraded', problems: [expect.stringMatching(/^coordinator: etcd/)] });
  expect(b.get()).toEqual({ mode: 'old', other: 1 });

  etcd.members[0].start('empty');
  await eventually(() => a.set('mode', 'new'));
  for (const config of [a, b]) await eventually(() => expect(config.get()).toEqual({ mode: 'new' }));
  await eventually(() => expect(nodes[1].health().status).toBe('ok'));
});

test('a commit that etcd leaves unanswered is TIMEOUT, and one that never began is not', async () => {
  const etcd = await startEtcd(1);
  const config = configOf(openNode(), etcd, {}, () => etcd.members[0].freeze());
  expect(await code(config.set('mode', 1))).toBe('TIMEOUT');
  expect(await code(config.set('mode', 2, { timeoutMs: 100 }))).toBe('COORDINATOR_UNAVAILABLE');
});

test('a commit that finds etcd out of space is reported as unknown, since etcd may have made it', async () => {
  const etcd = await startEtcd(1, { flags: SMALL });
  const config = configOf(openNode(), etcd);
  await config.set('mode', 1);
  await fill(etcd);
  await expect(config.set('mode', 2)).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringMatching(/database space exceeded.*may still take effect/),
  });
});

test('of two changes that are valid alone and not together, one is refused', async () => {
  const etcd = await startEtcd(1);
  let votes = 0;
  const validate = async (_key, _value, { next: { min = 0, max = 10 } }) => {
    // Neither commits until both have been found valid.
    votes++;
    await eventually(() => expect(votes).toBeGreaterThan(1));
    return min <= max;
  };
  await configOf(openNode(), etcd).set('other', 1);
  const [a, b] = [openNode(), openNode()].map((node) => configOf(node, etcd, { pollMs: 600_000 }, validate));
  const outcomes = await Promise.all([a.set('min', 7), b.set('max', 3)].map(code));
  expect(outcomes.toSorted()).toEqual(['REJECTED', 'done']);
  await a.catchUp();
  expect(a.get()).toEqual(outcomes[0] === 'done' ? { other: 1, min: 7 } : { other: 1, max: 3 });
});

test('a node that copies an old version late does not take the others back', async () => {
  const etcd = await startEtcd(1);
  const [a, b] = await startCluster(2);
  const config = configOf(a, etcd, { pollMs: 600_000 });
  await config.set('mode', 'old');
  const stale = config.table.get('mode');
  await config.set('mode', 'new');
  const heard = [];
  config.watch('mode', (change) => heard.push(change));
  hostOf(b).tables.table(config.table.name).set('mode', stale);
  await b.flush();
  expect([config.get('mode'), heard]).toEqual(['new', []]);
});

test('a change removes the keys below it from etcd and from each node, those that an older release left too', async () => {
  const etcd = await startEtcd(1);
  const [a, b] = [openNode(), openNode()].map((node) => configOf(node, etcd));
  const stored = async () => (await etcd.client.getAll().keys()).map((key) => key.split('/').at(-1));
  for (const key of ['db.password', 'db.login.token', 'dbs', 'mail.password']) await a.set(key, 'secret');
  await b.catchUp();
  await a.set('db', { host: 'new' });
  expect(await stored()).toEqual(['db', 'dbs', 'mail.password']);
  // A delete as version 0.1.0 commits it.
  await etcd.client.put('tablemesh/default/config/mail').value('');
  await eventually(async () => {
    for (const keys of [await stored(), [...a.table.keys()], [...b.table.keys()]])
      expect(keys).toEqual(['db', 'dbs', 'mail']);
  });
  expect(b.get()).toEqual({ db: { host: 'new' }, dbs: 'secret' });
});

test('a change reads from etcd only what is new, and sees what another node committed', async () => {
  const etcd = await startEtcd(1);
  const [a, b] = [openNode(), openNode()].map((node) => configOf(node, etcd, { pollMs: 600_000 }));
  const sentByEtcd = async () => {
    const metrics = await (await fetch(`http://${etcd.hosts[0]}/metrics`)).text();
    return Number(/^etcd_network_client_grpc_sent_bytes_total (.+)$/m.exec(metrics)[1]);
  };
  for (let at = 0; at < 100; at++) await a.set(`tenants.t${at}`, 'x'.repeat(1000));
  expect(await sentByEtcd()).toBeLessThan(100 * 5000);
  const { version } = await b.set('tenants.t7', 'changed');
  await a.set('tenants.t7', 'again', { ifVersion: version });
});

test('a key that something else wrote is ignored with a warning', async () => {
  const etcd = await startEtcd(1);
  await etcd.client.put('tablemesh/default/config/mode').value('by hand');
  const logger = recordingLogger();
  const config = configOf(openNode({ logger }), etcd);
  await config.set('other', 1);
  expect(config.get()).toEqual({ other: 1 });
  expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('Ignored a key') }]);
});

test('a foreign key that is newer than every setting holds no change up, and is warned of once', async () => {
  const etcd = await startEtcd(1);
  const logger = recordingLogger();
  const config = configOf(openNode({ logger }), etcd, { pollMs: 600_000 });
  await config.set('mode', 1);
  await config.catchUp();
  await etcd.client.put('tablemesh/default/config/note').value('by hand');
  await config.set('mode', 2, { timeoutMs: 3000 });
  await config.catchUp();
  expect(config.get()).toEqual({ mode: 2 });
  expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('Ignored a key') }]);
});

test('a user name and password are passed on, and a wrong one is named without being shown', async () => {
  const etcd = await startEtcd(1);
  await etcd.client.role('root').create();
  await (await etcd.client.user('root').create('the right password')).addRole('root');
  await etcd.client.auth.authEnable();
  const as = (password) => configOf(openNode(), etcd, { auth: { username: 'root', password }, leaseMs: 50_000 });
  expect(await code(as('the right password').set('mode', 1))).toBe('done');
  const error = await as('a wrong guess')
    .set('mode', 2)
    .catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'COORDINATOR_UNAVAILABLE', message: expect.stringContaining('authentication') });
  expect(error.message).not.toContain('guess');
});

test('TLS with a client certificate works, and without one etcd is unavailable', async () => {
  const etcd = await startEtcd(1, { tls: true });
  const { credentials, grpcOptions } = etcd.connection;
  expect(await code(configOf(openNode(), etcd, etcd.connection).set('mode', 1))).toBe('done');
  const anonymous = { credentials: { rootCertificate: credentials.rootCertificate }, grpcOptions };
  expect(await code(configOf(openNode(), etcd, anonymous).set('mode', 2))).toBe('COORDINATOR_UNAVAILABLE');
});

test.each([
  [undefined, 'hosts'],
  [{ hosts: [] }, 'hosts'],
  [{ hosts: 'no-port' }, 'hosts'],
  [{ hosts: ['https://127.0.0.1:1', '127.0.0.1:2'] }, 'https'],
  [{ hosts: '127.0.0.1:1', leaseMs: 500 }, 'leaseMs'],
  [{ hosts: '127.0.0.1:1', ttl: 5 }, 'ttl'],
  [{ hosts: '127.0.0.1:1', credentials: { rootCertificate: 'ca.pem' } }, 'credentials'],
])('etcdCoordinator(%j) is refused', (options, named) => {
  expect(() => etcdCoordinator(options)).toThrow(
    expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringContaining(named) }),
  );
});

test('logins that fail leave no connection behind, and one works again once etcd has restarted', async () => {
  const etcd = await startEtcd(1);
  await etcd.client.role('root').create();
  await (await etcd.client.user('root').create('the password')).addRole('root');
  await etcd.client.auth.authEnable();
  const config = configOf(openNode(), etcd, { auth: { username: 'root', password: 'the password' }, leaseMs: 50_000 });
  await config.set('mode', 1);
  await etcd.members[0].process.kill();

  const channels = async () => {
    const request = { start_channel_id: '0', max_results: '10000' };
    return (await promisify(getChannelzHandlers().GetTopChannels)({ request })).channel.length;
  };
  const before = await channels();
  const late = configOf(openNode(), etcd, { auth: { username: 'root', password: 'the password' }, leaseMs: 50_000 });
  for (let tries = 0; tries < 30; tries++) expect(await code(late.catchUp())).toBe('COORDINATOR_UNAVAILABLE');
  expect((await channels()) - before).toBeLessThan(10);

  etcd.members[0].start();
  for (const one of [config, late]) await eventually(() => one.set('mode', 2));
});
