import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import * as nats from '@nats-io/transport-node';
import { describe, expect, onTestFinished, test } from 'vitest';
import { NatsEndpoint } from '../../dist/engines/nats/endpoint.js';
import { gateTo } from '../cluster/gate.js';
import { openProcess } from '../cluster/started-process.js';
import { freePort } from '../support/network.js';
import { eventually, linked, recordingLogger, SECRET } from '../support/nodes.js';
import { selfSigned } from './certificate.js';
import { startNats } from './nats-server.js';

const rowsOf = (node) => Object.fromEntries(node.table('rows'));

/** Another client of the server, without the secret, which keeps all that the nodes publish. */
async function listenIn(server) {
  const client = await nats.connect({ servers: server.address, noEcho: true, reconnect: false });
  onTestFinished(() => client.close());
  const heard = [];
  client.subscribe('tablemesh.>', { callback: (_, { subject, data }) => heard.push([subject, Buffer.from(data)]) });
  await client.flush();
  return { client, heard };
}

test('a node opens no port, and a fleet that starts at once finds itself', async () => {
  const server = await startNats();
  const nodes = Array.from({ length: 6 }, () => server.open({ cluster: 'a name. with * and >' }));
  await linked(...nodes);
  expect(process.getActiveResourcesInfo()).not.toContain('TCPServerWrap');
  nodes[0].table('rows').set('x', 1);
  expect(await nodes[0].flush()).toEqual({ copies: 6 });
});

test('a process that exits with writes that it cannot send says so', async () => {
  const server = await startNats();
  await server.cluster(1);
  const child = await openProcess().start({ secret: SECRET, nats: { servers: server.address } });
  await child.run(({ node }) => {
    setImmediate(() => node.table('rows').set('x', 1) && process.exit());
  });
  await child.ended;
  expect(child.lines).toContainEqual(expect.objectContaining({ message: expect.stringContaining('during its exit') }));
});

test('two clusters on one server never mix', async () => {
  const server = await startNats();
  const [a, b] = await server.cluster(2, { cluster: 'shop.a' });
  a.table('rows').set('x', 1);
  await a.flush();
  const other = server.open({ cluster: 'shop_a', joinTimeoutMs: 500 });
  await other.ready();
  expect([other.members().length, other.tables(), b.members().length]).toEqual([1, [], 2]);
});

test('each batch is published once, however many listen', async () => {
  const server = await startNats();
  const nodes = await server.cluster(6);
  const { client, heard } = await listenIn(server);
  for (let round = 0; round < 3; round++) {
    for (let key = 0; key < 4000; key++) nodes[0].table('rows').set(key, `${round}`.padEnd(1000));
    expect(await nodes[0].flush({ timeoutMs: 100_000 })).toEqual({ copies: 6 });
  }
  await client.flush();
  const bytes = heard.reduce((sum, [, data]) => sum + data.length, 0);
  expect(bytes / 12e6).toBeGreaterThan(1);
  expect(bytes / 12e6).toBeLessThan(1.1);
});

test('a fleet whose names do not fit one packet is still reached', async () => {
  const server = await startNats('max_payload: 1024');
  const [a, b] = [0, 1].map(
    () =>
      new NatsEndpoint(
        { nats, options: { servers: server.address } },
        { cluster: 'c', secrets: [SECRET], log: recordingLogger() },
      ),
  );
  onTestFinished(() => Promise.all([a, b].map((end) => new Promise((resolve) => end.close(resolve)))));
  const got = [];
  const events = { frame: (frame) => got.push(frame.toString()), closed() {} };
  const listen = (end) =>
    new Promise((resolve) =>
      end.listen(
        () => events,
        (_, address) => resolve(address),
      ),
    );
  const [, address] = await Promise.all([listen(a), listen(b)]);
  const dial = () => new Promise((resolve, reject) => a.dial(address, (socket) => resolve(socket) ?? events, reject));
  const sockets = await Promise.all(Array.from({ length: 200 }, dial));

  a.multicast(sockets, Buffer.from('frame '.repeat(500)));
  await eventually(() => expect(got).toEqual(Array(200).fill('frame '.repeat(500))));
});

describe('what another client of the server can do', () => {
  test('it reads nothing, and sees no nonce twice', async () => {
    const server = await startNats();
    const { client, heard } = await listenIn(server);
    const [a] = await server.cluster(2);
    await server.open({ name: 'third-node', secret: ['another secret, for later', SECRET] }).ready();
    a.table('logins').set('ann@example.com', 'plain-token '.repeat(1000));
    a.channels.publish('headlines', 'plain-news');
    await a.flush();
    await client.flush();

    const all = Buffer.concat(heard.map(([, data]) => data));
    const texts = ['plain-', 'ann@example', 'logins', 'headlines', 'third-node', SECRET];
    expect([all.length > 12_000, texts.filter((text) => all.includes(text))]).toEqual([true, []]);
    expect(new Set(heard.map(([, data]) => data.toString('hex', 2, 24))).size).toBe(heard.length);
  });

  test('what it plays again, alters or makes up is ignored, during a link and after it', async () => {
    const server = await startNats();
    const { client, heard } = await listenIn(server);
    const logger = recordingLogger();
    const [a, b, c] = await server.cluster(3, { logger, downAfterMs: 600_000, heartbeatMs: 1000 });
    const events = [];
    b.channels.subscribe('pay', (message) => events.push(message));
    for (const event of ['nodeup', 'nodedown']) b.on(event, ({ name }) => events.push(`${event} ${name}`));
    a.channels.publish('pay', 'once');
    await eventually(() => expect(events).toEqual(['once']));
    await client.flush();
    const recording = [...heard];
    const playAgain = async () => {
      for (const [subject, data] of recording) client.publish(subject, data);
      for (const [subject, data] of recording) {
        const later = Buffer.from(data);
        later[23]++;
        for (const bytes of [later, data.subarray(0, -1), data.subarray(0, 30), Buffer.alloc(0)])
          client.publish(subject, bytes);
      }
      await client.flush();
      await b.catchUp();
    };

    await playAgain();
    await a.close();
    await eventually(() => expect(events).toContain('nodedown a'));
    await playAgain();
    expect([events, b.isOnline(c.id)]).toEqual([['once', 'nodedown a'], true]);
    expect(logger.lines.filter(({ level }) => level === 'error')).toEqual([]);
    expect(logger.lines.map(({ message }) => message)).toContain('Ignored a NATS message that was forged or damaged');
  });
});

describe('faults', () => {
  test('messages that NATS drops are repaired by catch-up', async () => {
    const server = await startNats('max_payload: 4KB');
    let dropsLeft = 0;
    const connect = async (options) => {
      const connection = await nats.connect(options);
      const publish = connection.publish.bind(connection);
      // Only a piece in the middle of a batch is this large.
      connection.publish = (subject, data) => (data.length === 4096 && dropsLeft-- > 0) || publish(subject, data);
      return connection;
    };
    const client = { nats: { ...nats, connect }, options: { servers: server.address } };
    const logger = recordingLogger();
    const others = await server.cluster(2, { logger });
    const a = server.open({ transport: { open: (node) => new NatsEndpoint(client, node) } });
    await linked(a, ...others);
    a.table('rows').set('gone', 0);
    await a.flush();

    dropsLeft = 1;
    a.table('rows').delete('gone');
    a.table('rows').set('large', 'x'.repeat(20_000));
    await eventually(() => expect(others.map(rowsOf)).toEqual([rowsOf(a), rowsOf(a)]));
    expect(logger.lines).toContainEqual(expect.objectContaining({ reason: 'NATS dropped a message from it.' }));
  });

  test('NATS restarts under write load, and the nodes converge with nothing flushed lost', async () => {
    const server = await startNats();
    const nodes = await server.cluster(3, { expectedNodes: 3 });
    const flushed = new Map();
    let writing = true;
    const writers = nodes.map(async (node) => {
      for (let round = 0; writing; round++) {
        const keys = Array.from({ length: 20 }, (_, index) => `${node.name} ${round} ${index}`);
        for (const key of keys) node.table('rows').set(key, round);
        node.table('rows').delete(`${node.name} ${round} 0`);
        const acknowledged = await node.flush({ acks: 'majority', timeoutMs: 50 }).then(Boolean, () => false);
        if (acknowledged) for (const [index, key] of keys.entries()) flushed.set(key, index > 0 ? round : undefined);
        await sleep(5);
      }
    });
    const progress = (from = flushed.size) => eventually(() => expect(flushed.size).toBeGreaterThan(from + 500));
    for (let restart = 0; restart < 3; restart++) {
      await progress();
      await server.kill();
      await eventually(() => expect(nodes[0].health().problems[0]).toMatch(/^transport: not connected to NATS/));
      await server.start();
      await linked(...nodes);
    }
    await progress();
    // One writer goes for good while NATS is away, so what it flushed has to be on the others already.
    await server.kill();
    writing = false;
    await Promise.all(writers);
    await nodes.pop().close();
    await server.start();
    await linked(...nodes);

    await Promise.all(nodes.map((node) => node.catchUp()));
    expect(rowsOf(nodes[1])).toEqual(rowsOf(nodes[0]));
    expect([...flushed].filter(([key, round]) => nodes[0].table('rows').get(key) !== round)).toEqual([]);
    expect(nodes[0].health().problems.join()).not.toContain('transport');
  });

  test('nodes on two servers of a NATS cluster share batches, and move when one server dies', async () => {
    const route = `127.0.0.1:${await freePort()}`;
    const first = await startNats(`cluster { name: test, listen: "${route}" }`);
    const second = await startNats(`cluster { name: test, listen: "127.0.0.1:-1", routes: ["nats://${route}"] }`);
    const [a] = await first.cluster(1);
    const options = { nats: { servers: [second.address, first.address], noRandomize: true }, joinTimeoutMs: 60_000 };
    const nodes = [a, second.open(options), second.open(options)];
    await linked(...nodes);
    const downs = [];
    a.on('nodedown', (member) => downs.push(member));
    // Batches and acknowledgements take different subjects, and must keep their order across the route.
    for (let round = 0; round < 50; round++) {
      for (const node of nodes) node.table('rows').set(`${node.name} ${round}`, Buffer.alloc(round * 2000));
      await Promise.all(nodes.map((node) => node.flush()));
    }
    expect([downs, nodes.map((node) => node.table('rows').size)]).toEqual([[], [150, 150, 150]]);

    await second.kill();
    a.table('rows').set('after', true);
    expect(await a.flush({ acks: 3, timeoutMs: 60_000 })).toEqual({ copies: 3 });
  });

  test('a node that NATS cuts off as a slow consumer comes back, and catches up', async () => {
    const server = await startNats('max_payload: 64KB\nmax_pending: 256KB\nwrite_deadline: "500ms"');
    const options = { heartbeatMs: 1000, downAfterMs: 600_000 };
    const [a] = await server.cluster(1, options);
    const b = await openProcess().start({
      secret: SECRET,
      nats: { servers: server.address },
      joinTimeoutMs: 60_000,
      ...options,
    });
    b.signal('SIGSTOP');
    for (let key = 0; key < 300; key++) a.table('rows').set(key % 2, Buffer.alloc(25_000, key));
    await eventually(() => expect(server.output).toContain('Slow Consumer'));
    b.signal('SIGCONT');

    const firstBytes = ({ node }) => [0, 1].map((key) => node.table('rows').get(key)?.[0]);
    await eventually(async () => expect(await b.run(firstBytes)).toEqual([298 % 256, 299 % 256]), 100_000);
  });

  test('a node that alone loses NATS links again at once, without waiting to be found silent', async () => {
    const server = await startNats();
    const options = { heartbeatMs: 60_000, downAfterMs: 600_000 };
    const others = await server.cluster(3, options);
    const gate = await gateTo(server.address);
    const node = server.open({ nats: { servers: gate.address, reconnect: false }, ...options });
    await linked(node, ...others);
    gate.shut();
    await once(node, 'nodedown');
    node.table('rows').set('x', 1);
    gate.open();

    await linked(node, ...others);
    expect(await node.flush()).toEqual({ copies: 4 });
  });

  test('a node that is killed goes offline by its silence', async () => {
    const server = await startNats();
    const options = { heartbeatMs: 100, downAfterMs: 2000 };
    const [a] = await server.cluster(1, options);
    const b = await openProcess().start({
      name: 'b',
      secret: SECRET,
      nats: { servers: server.address },
      joinTimeoutMs: 60_000,
      ...options,
    });
    b.kill();
    await expect(a.channels.request('b', 'anything', 1, { timeoutMs: 100_000 })).rejects.toMatchObject({
      code: 'NODE_DOWN',
    });
    expect(a.health().problems).toEqual(['peers: offline without a goodbye: b.']);
  });

  test('nodes that start while NATS is away serve alone, say why, and merge when it comes', async () => {
    const server = await startNats();
    await server.kill();
    const nodes = [0, 1].map(() => server.open({ joinTimeoutMs: 1 }));
    for (const [index, node] of nodes.entries()) {
      await node.ready();
      node.table('rows').set(index, true);
      expect(node.health()).toEqual({ status: 'degraded', problems: [expect.stringMatching(/^transport: .*refused/)] });
    }
    await server.start();
    await eventually(() =>
      expect(nodes.map((node) => [node.table('rows').size, node.health().status])).toEqual(Array(2).fill([2, 'ok'])),
    );
  });

  test.each(['running', 'frozen', 'gone'])(
    'close leaves nothing that holds the process open, with NATS %s',
    async (state) => {
      const server = await startNats();
      const child = await openProcess().start({ secret: SECRET, nats: { servers: server.address }, joinTimeoutMs: 1 });
      if (state === 'frozen') server.signal('SIGSTOP');
      if (state === 'gone') await server.kill();
      await child.run(async ({ node }) => {
        await node.close();
        process.removeAllListeners('disconnect');
        setImmediate(() => process.channel.unref());
      });
      expect(await child.ended).toBe(0);
    },
  );
});

describe("the client's options", () => {
  test('credentials pass through; wrong ones, and missing rights, reject ready()', async () => {
    const server = await startNats(`authorization { users = [
      { user: app, password: "right-password", permissions: { publish: "tablemesh.>", subscribe: "tablemesh.>" } }
      { user: deaf, password: "right-password", permissions: { subscribe: "other.>" } }
    ] }`);
    await server.cluster(2, { nats: { user: 'app', pass: 'right-password' } });
    for (const [user, pass] of [
      ['app', 'wrong-password'],
      ['deaf', 'right-password'],
    ]) {
      const logger = recordingLogger();
      await expect(server.open({ nats: { user, pass }, logger }).ready()).rejects.toMatchObject({
        code: 'AUTH_FAILED',
        message: expect.stringMatching(/^NATS refused this node: .*Violation/),
      });
      expect(JSON.stringify(logger.lines)).not.toContain('-password');
    }
  });

  test('a tls:// server that offers no TLS is not used', async () => {
    const server = await startNats();
    const node = server.open({ joinTimeoutMs: 1, nats: { servers: `tls://${server.address}` } });
    await node.ready();
    await eventually(() => expect(node.health().problems.join()).toMatch(/transport: .*tls/i));
  });

  test('TLS passes through', async () => {
    const { key, cert } = selfSigned();
    const server = await startNats(`tls { cert_file: "${cert}", key_file: "${key}" }`);
    await server.cluster(2, { nats: { tls: { caFile: cert } } });

    const distrustful = server.open({ joinTimeoutMs: 1 });
    await distrustful.ready();
    expect(distrustful.health().problems).toEqual([expect.stringMatching(/^transport: .*self.signed certificate/)]);
  });

  test('a max_payload that is too small rejects ready()', async () => {
    const server = await startNats('max_payload: 512');
    await expect(server.open().ready()).rejects.toMatchObject({
      code: 'LISTEN_FAILED',
      message: expect.stringContaining('max_payload'),
    });
  });
});
