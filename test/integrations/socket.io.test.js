import { once } from 'node:events';
import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { io as connect } from 'socket.io-client';
import { createAdapter } from 'tablemesh/socket.io';
import { expect, onTestFinished, test } from 'vitest';
import { isolate } from '../support/cache-nodes.js';
import { startNetwork } from '../support/network.js';
import { eventually, openNode, recordingLogger, startCluster } from '../support/nodes.js';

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
