import { once } from 'node:events';
import { expect, test } from 'vitest';
import { freePort, startNetwork } from '../support/network.js';
import { eventually, linked, openNode, recordingLogger, SECRET, startCluster, startNode } from '../support/nodes.js';
import { gateTo } from './gate.js';
import { dialRaw, HELLO, introOf, joinRaw, rawEnd, rawEndpoint } from './raw-peer.js';
import { startProcess } from './started-process.js';

const names = (node) => node.members().map(({ name, status }) => `${name} ${status}`);
const failedDials = (logger) => logger.lines.filter(({ message }) => message === 'Could not reach a peer');

test('any one member leads to all the others, and the mesh outlives the first', async () => {
  const nodes = [await startNode()];
  for (let index = 0; index < 3; index++) nodes.push(await startNode({ peers: [nodes[index].address] }));
  await linked(...nodes);
  await nodes.shift().close();

  nodes.push(await startNode({ peers: [nodes[1].address] }));
  await linked(...nodes);
  nodes[3].table('rows').set('x', 1);
  expect(await nodes[3].flush()).toEqual({ copies: 4 });
});

test('a peer that does not answer is dialled again with backoff, and linked once it is there', async () => {
  const logger = recordingLogger();
  const times = [];
  const debug = (fields, message) => times.push(performance.now()) && logger.debug(fields, message);
  const gate = await gateTo();
  const a = await startNode({ peers: [gate.address], joinTimeoutMs: 1, logger: { ...logger, debug } });
  await eventually(() => expect(failedDials(logger).length).toBeGreaterThanOrEqual(4));
  // The delays double from 100 ms, and jitter takes off at most half.
  expect(times[3] - times[2]).toBeGreaterThanOrEqual(190);

  const b = await startNode();
  gate.target = b.address;
  await linked(a, b);
});

test('a link that breaks is made again, with a nodedown and a nodeup', async () => {
  const { nodes, cut, heal } = await startNetwork(2);
  const events = [];
  for (const event of ['nodeup', 'nodedown'])
    nodes[0].on(event, ({ name, status }) => events.push([event, name, status]));
  cut(nodes[0]);
  await eventually(() => expect(names(nodes[0])).toEqual(['a online', 'b offline']));
  await heal();

  await eventually(() =>
    expect(events).toEqual([
      ['nodedown', 'b', 'offline'],
      ['nodeup', 'b', 'online'],
    ]),
  );
});

test('a node that closes says goodbye on a link that it has accepted, since the other end may have it up', async () => {
  const node = await startNode();
  const end = await dialRaw(node);
  const kinds = () => end.messages.map(({ kind }) => kind);
  for (const message of [HELLO, ...introOf(HELLO.origin)]) end.send(message);
  await eventually(() => expect(kinds()).toEqual(['hello', 'intro', 'time', 'accept']));
  await node.close();
  await eventually(() => expect(end.isClosed).toBe(true));
  expect(kinds()).toEqual(['hello', 'intro', 'time', 'accept', 'goodbye']);
});

test('a goodbye on a link that is not up yet closes it, and is no warning', async () => {
  const logger = recordingLogger();
  const node = await startNode({ logger });
  const end = await dialRaw(node);
  end.send(HELLO);
  end.send({ kind: 'goodbye', returns: false });
  await eventually(() => expect(end.isClosed).toBe(true));
  expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([]);
  expect(node.health()).toEqual({ status: 'ok', problems: [] });
});

test('after a goodbye a fixed port is dialled again, and a port that was picked is not', async () => {
  const logger = recordingLogger();
  const a = await startNode({ logger });
  const listen = `127.0.0.1:${await freePort()}`;
  const picked = await startNode({ peers: [a.address] });
  const fixed = await startNode({ listen, peers: [a.address] });
  await picked.close();
  await fixed.close();
  await eventually(() => expect(failedDials(logger).length).toBeGreaterThanOrEqual(3));
  expect(new Set(failedDials(logger).map(({ address }) => address))).toEqual(new Set([listen]));

  await linked(a, await startNode({ listen }));
});

test('a frozen node goes offline by its silence, comes back, and blames nobody for its own pause', async () => {
  // Longer than a busy machine stalls this process, for which b would rightly blame it.
  const options = { heartbeatMs: 100, downAfterMs: 4000 };
  const a = await startNode({ name: 'a', ...options });
  const b = await startProcess({ name: 'b', peers: [a.address], ...options });
  b.signal('SIGSTOP');
  const [member] = await once(a, 'nodedown');
  expect(member).toEqual({ name: 'b', address: b.address, status: 'offline' });

  b.signal('SIGCONT');
  await eventually(() => expect(names(a)).toEqual(['a online', 'b online']));
  expect(JSON.stringify(b.lines)).not.toContain('It was silent');
});

test('a peer with a slower heartbeat is given two of its own', async () => {
  const a = await startNode({ heartbeatMs: 10, downAfterMs: 20 });
  const peer = await joinRaw(a, { heartbeatMs: 60_000 });
  await eventually(() => expect(peer.messages.filter(({ kind }) => kind === 'ping').length).toBeGreaterThan(10));
  expect([peer.isClosed, names(a)[1]]).toEqual([false, 'raw online']);
});

test.each(['SIGKILL', 'SIGSTOP'])('a node takes its name back at once after %s, on another port', async (signal) => {
  const options = { heartbeatMs: 100, downAfterMs: 1000 };
  const a = await startNode({ name: 'a', ...options });
  const old = await startProcess({ name: 'web', peers: [a.address], ...options });
  old.signal(signal);
  const again = await startNode({ name: 'web', peers: [a.address], ...options });

  await linked(a, again);
  expect(a.members().slice(1)).toEqual([{ name: 'web', address: again.address, status: 'online' }]);
  expect(a.isOnline(old.id)).toBe(false);
});

test('a second node under a name is refused by the holder itself, and its rows stay out', async () => {
  const a = await startNode({ name: 'web' });
  const second = openNode({ name: 'web', secret: SECRET, peers: [a.address] });
  second.table('rows').set('x', 1);
  await expect(second.ready()).rejects.toMatchObject({
    code: 'NAME_TAKEN',
    message: 'A live node is already named "web". Give each node a name of its own.',
  });
  expect([a.tables(), a.health().status, second.health().status]).toEqual([[], 'ok', 'down']);
});

test('of two that start at once under one name, exactly one gets it', async () => {
  const [a] = await startCluster(1);
  const twins = [1, 2].map(() => openNode({ name: 'twin', secret: SECRET, peers: [a.address] }));
  const outcomes = await Promise.allSettled(twins.map((twin) => twin.ready()));
  expect(outcomes.map(({ reason }) => reason?.code ?? 'ready').sort()).toEqual(['NAME_TAKEN', 'ready']);
});

test('a joiner is not ready while a link has yet to say who it is, since that may be the holder of its name', async () => {
  const [a, gate] = [await startNode(), await gateTo()];
  const joiner = openNode({
    name: 'twin',
    secret: SECRET,
    peers: [gate.address],
    joinTimeoutMs: 600_000,
    heartbeatMs: 60_000,
  });
  await eventually(() => expect(joiner.address).toBeDefined());
  const older = await dialRaw(joiner);
  gate.target = a.address;
  await eventually(() => expect(joiner.stats().syncs.count).toBe(1));

  older.send({ ...HELLO, name: 'twin' });
  await expect(joiner.ready()).rejects.toMatchObject({ code: 'NAME_TAKEN' });
});

test('two established nodes that turn out to share a name merge their rows, and the younger says so', async () => {
  const older = await startNode({ name: 'web' });
  // Between two that start in one millisecond, chance decides.
  const startedBy = Date.now();
  await eventually(() => expect(Date.now()).toBeGreaterThan(startedBy));
  const gate = await gateTo();
  const younger = await startNode({ name: 'web', peers: [gate.address], joinTimeoutMs: 1 });
  older.table('rows').set('older', 1);
  younger.table('rows').set('younger', 1);
  gate.target = older.address;

  await eventually(() => expect([older, younger].map((node) => node.table('rows').size)).toEqual([2, 2]));
  expect(older.health().problems).toEqual([]);
  expect(younger.health().problems).toEqual([expect.stringMatching(/^name: an older node/)]);
});

test('a link speaks the highest protocol that both ends know', async () => {
  const a = await startNode();
  await joinRaw(a, { highest: 9 });
  await joinRaw(a, { name: 'older', origin: 2 });
  const protocols = [
    { name: 'raw', protocol: 3 },
    { name: 'older', protocol: 2 },
  ];
  await eventually(() => expect(a.stats().peers).toMatchObject(protocols));
});

test('a peer with no protocol in common is closed, and ready() says so', async () => {
  const newer = { ...HELLO, lowest: 8, highest: 9 };
  const greet = (socket) => {
    const end = rawEnd(socket);
    end.send(newer);
    return end;
  };
  const address = await new Promise((resolve) => rawEndpoint().listen(greet, (_, bound) => resolve(bound)));
  await expect(startNode({ peers: [address] })).rejects.toMatchObject({
    code: 'PROTOCOL_MISMATCH',
    message: expect.stringContaining('speaks protocol 8 to 9, and this node 2 to 3'),
  });

  const a = await startNode({ name: 'a' });
  const end = await dialRaw(a);
  end.send(newer);
  await eventually(() => expect(end.isClosed).toBe(true));
  expect(names(a)).toEqual(['a online']);
});

test('a client may send requests, and is no member', async () => {
  const a = await startNode({ name: 'a' });
  a.channels.handle('who', () => 'a');
  const client = await joinRaw(a, { client: true, name: 'a' });
  client.send({ kind: 'request', id: 1, topic: 'who', compressed: false, body: Buffer.alloc(0) });
  const lastButPings = () => client.messages.findLast(({ kind }) => kind !== 'ping');
  await eventually(() => expect(lastButPings()).toMatchObject({ kind: 'reply', id: 1, failed: false }));
  expect(names(a)).toEqual(['a online']);
});
