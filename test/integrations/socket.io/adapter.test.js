import { once } from 'node:events';
import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { io as connect } from 'socket.io-client';
import { createAdapter } from 'tablemesh/socket.io';
import { expect, onTestFinished, test, vi } from 'vitest';
import { isolate } from '../../support/cache-nodes.js';
import { startNetwork } from '../../support/network.js';
import { eventually, openNode, recordingLogger, startCluster } from '../../support/nodes.js';

/** A server on that node, with one client. `heard` has the client's events. */
async function serve(node, adapterOptions, serverOptions) {
  const http = createServer().listen(0, '127.0.0.1');
  const io = new Server(http, { adapter: createAdapter({ node, ...adapterOptions }), ...serverOptions });
  await once(http, 'listening');
  const client = connect(`http://127.0.0.1:${http.address().port}`, { transports: ['websocket'], forceNew: true });
  const heard = [];
  client.onAny((...event) => heard.push(event));
  onTestFinished(() => client.close() && io.close());
  const [socket] = await once(io, 'connection');
  await eventually(() => expect(client.connected).toBe(true));
  return { io, socket, heard };
}

test('a small event does not overtake a large one, nor a direct one a broadcast', async () => {
  const [a, b] = await Promise.all((await startCluster(2)).map((node) => serve(node)));
  const state = { turn: 1 };
  a.io.emit('large', Buffer.alloc(900_000));
  a.io.socketsJoin('late');
  a.io.to('late').emit('small', state);
  state.turn = 2;
  a.socket.emit('direct');
  await eventually(() => expect([a.heard.length, b.heard.length]).toEqual([3, 2]));
  expect(a.heard.map(([name]) => name)).toEqual(['large', 'small', 'direct']);
  expect([a.heard[1], b.heard[1]]).toEqual(Array(2).fill(['small', { turn: 1 }]));
});

test("another node's client gets what this node's does, whatever the event holds", async () => {
  const recovering = { connectionStateRecovery: {} };
  const [a, b] = await Promise.all((await startCluster(2)).map((node) => serve(node, {}, recovering)));
  class User {
    name = 'ann';
    greet = () => {};
  }
  const odd = [undefined, () => {}, Number.NaN, new Map([[1, 2]]), { toJSON: () => 'id' }];
  const all = [new User(), new Date(5), odd, JSON.parse('{"__proto__":{"x":1}}'), 'ü\ud800'];
  a.io.emit('text', ...all);
  a.io.emit('bytes', new Uint16Array([1, 2, 3]).subarray(1), { inner: new Uint8Array([7]).buffer });
  a.io.emit('both', ...all.slice(0, 2), Buffer.from([1]));
  await eventually(() => expect([a.heard.length, b.heard.length]).toEqual([3, 3]));
  expect(JSON.stringify(b.heard)).toBe(JSON.stringify(a.heard));
  expect(b.heard[1]).toEqual(['bytes', Buffer.from([2, 0, 3, 0]), { inner: Buffer.from([7]) }]);
});

test('a new namespace knows the other servers by its first question, and another prefix stays apart', async () => {
  const nodes = await startCluster(3);
  const [a, b] = [await serve(nodes[0]), await serve(nodes[1])];
  const apart = await serve(nodes[2], { prefix: 'other app' });
  for (const { io } of [b, apart]) io.of('/new').on('ask', (answer) => answer('here'));
  expect(await a.io.of('/new').serverSideEmitWithAck('ask')).toEqual(['here']);
  expect((await a.io.fetchSockets()).map(({ id }) => id)).toEqual([a.socket.id, b.socket.id]);
  await b.io.close();
  await eventually(async () => expect(await a.io.of('/').adapter.serverCount()).toBe(1));
});

test('a question does not wait for a node that went down, and counts it again once it is back', async () => {
  const network = await startNetwork(3);
  const [a, b, c] = await Promise.all(network.nodes.map((node) => serve(node)));
  await eventually(async () => expect(await a.io.fetchSockets()).toHaveLength(3));
  b.io.on('ask', (answer) => answer('b'));
  const asked = once(c.io, 'ask');
  const answers = a.io.serverSideEmitWithAck('ask');
  await asked;
  await isolate(network, network.nodes[2]);
  expect(await answers).toEqual(['b']);
  expect(await a.io.fetchSockets()).toHaveLength(2);
  await network.heal();
  await eventually(async () => expect(await c.io.fetchSockets()).toHaveLength(3));
  await network.nodes[2].close();
  expect(await c.io.fetchSockets()).toHaveLength(1);
});

test('a socket whose data has no JSON form is listed with the rest of it, and so is every other', async () => {
  const logger = recordingLogger();
  const [a, b, c] = await Promise.all((await startCluster(3, { logger })).map((node) => serve(node)));
  const team = { name: 'private' };
  const user = { id: 7n, team, again: team };
  user.self = user;
  const broken = { toJSON: () => JSON.parse('{') };
  b.socket.data = { user, broken, bytes: Buffer.from([1]), plain: [1] };
  b.socket.data.data = b.socket.data;
  b.socket.handshake.auth.handshake = b.socket.handshake;
  c.socket.data = { name: 'cy', socket: c.socket };
  const sockets = new Map((await a.io.fetchSockets()).map((socket) => [socket.id, socket]));
  expect([...sockets.keys()].sort()).toEqual([a, b, c].map(({ socket }) => socket.id).sort());
  expect(sockets.get(b.socket.id)).toMatchObject({ handshake: { address: '127.0.0.1' } });
  expect(sockets.get(b.socket.id).data).toEqual({
    user: { id: '7', team, again: team },
    bytes: Buffer.from([1]),
    plain: [1],
  });
  expect(sockets.get(c.socket.id).data.name).toBe('cy');
  expect(JSON.stringify(logger.lines)).toContain('fetchSockets');
  expect(JSON.stringify(logger.lines)).not.toContain('private');
});

test('fetchSockets lists more sockets than one message holds', async () => {
  const [a, b] = await Promise.all((await startCluster(2)).map((node) => serve(node)));
  const { sockets, adapter } = b.io.of('/');
  // As many real clients would take a minute to connect.
  for (let id = 0; id < 2000; id++) {
    sockets.set(`${id}`, { id: `${id}`, handshake: {}, rooms: new Set(), data: 'x'.repeat(9000), _onclose() {} });
    adapter.addAll(`${id}`, new Set(['crowd']));
  }
  const listed = await a.io.in('crowd').timeout(30_000).fetchSockets();
  expect(new Set(listed.map(({ id }) => id)).size).toBe(2000);
  expect(await a.io.of('/').adapter.serverCount()).toBe(2);
});

test('allRooms gives the rooms of every server', async () => {
  const [a, b, c] = await Promise.all((await startCluster(3)).map((node) => serve(node)));
  a.socket.join('both');
  b.socket.join(['both', 'far']);
  const ids = [a, b, c].map(({ socket }) => socket.id);
  expect(await a.io.of('/').adapter.allRooms()).toEqual(new Set([...ids, 'both', 'far']));
  expect(await a.io.of('/empty').adapter.allRooms()).toEqual(new Set());
});

test('a server whose goodbye was lost is dropped after one question', async () => {
  const nodes = await startCluster(2);
  const [a, b] = await Promise.all(nodes.map((node) => serve(node)));
  expect(await a.io.fetchSockets()).toHaveLength(2);
  vi.spyOn(nodes[1].channels, 'publish').mockImplementation(() => {});
  await b.io.close();
  await expect(a.io.timeout(50).fetchSockets()).rejects.toThrow('timeout');
  expect(await a.io.timeout(20_000).fetchSockets()).toHaveLength(1);
});

test('a server that hears an event has the rows that were written before it', async () => {
  const nodes = await startCluster(2);
  const [a, b] = await Promise.all(nodes.map((node) => serve(node)));
  const found = [];
  const look = (key) => found.push(nodes[1].table('rows').has(key));
  b.io.on('written', look);
  b.socket.onAnyOutgoing((_, key) => look(key));
  for (let key = 0; key < 100; key++) {
    nodes[0].table('rows').set(key, 'row');
    a.io[key % 2 ? 'emit' : 'serverSideEmit']('written', key);
    await new Promise(setImmediate);
  }
  await eventually(() => expect(found).toHaveLength(100));
  expect(found).toEqual(Array(100).fill(true));
});

test('a server that never listens emits to the clients of others, and closes', async () => {
  const nodes = await startCluster(2);
  const { heard } = await serve(nodes[0]);
  const emitter = new Server(createServer(), { adapter: createAdapter({ node: nodes[1] }) });
  emitter.emit('news');
  await emitter.close();
  await eventually(() => expect(heard).toEqual([['news']]));
});

test('an event that cannot travel is logged without its content, and a closed node leaves the server working', async () => {
  const logger = recordingLogger();
  const node = openNode({ logger });
  const { io, heard } = await serve(node);
  io.to('nobody').emit('large', 'private'.repeat(3e6));
  expect(JSON.stringify(logger.lines)).toContain('Socket.IO');
  expect(JSON.stringify(logger.lines)).not.toContain('private');
  await node.close();
  io.emit('after');
  await eventually(() => expect(heard).toEqual([['after']]));
  expect(() => createAdapter(node)).toThrow('createAdapter({ node })');
  expect(() => createAdapter({})).toThrow('node must be');
});
