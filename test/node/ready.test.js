import { once } from 'node:events';
import { expect, test } from 'vitest';
import { gateTo } from '../cluster/gate.js';
import { openProcess, startProcess } from '../cluster/started-process.js';
import { eventually, linked, openNode, recordingLogger, SECRET, startNode } from '../support/nodes.js';

test('a local store has no address, and does not hold its process open', async () => {
  const child = openProcess();
  const leave = async (context) => {
    context.open({});
    await context.node.ready();
    context.node.table('rows').set('x', 1, { ttlMs: 3_600_000 });
    process.removeAllListeners('disconnect');
    setImmediate(() => process.channel.unref());
    return context.node.members().map(({ address, status }) => [address, status]);
  };
  expect(await child.run(leave)).toEqual([[undefined, 'online']]);
  expect(await child.ended).toBe(0);
});

test('a node gives the address that it bound, and its peers the one that it advertises', async () => {
  const a = await startNode();
  const gate = await gateTo();
  const b = await startNode({ name: 'b', peers: [a.address], advertise: gate.address });
  expect(b.address).toMatch(/^127\.0\.0\.1:[1-9]\d*$/);
  expect([a.members()[1], b.members()[0]]).toEqual(
    Array(2).fill({ name: 'b', address: gate.address, status: 'online' }),
  );
});

test('a port that is in use rejects, and closes the node', async () => {
  const a = await startNode();
  const node = openNode({ secret: SECRET, listen: a.address });
  const closed = once(node, 'close');
  await expect(node.ready()).rejects.toMatchObject({
    code: 'LISTEN_FAILED',
    message: expect.stringContaining(a.address),
  });
  await closed;
  expect(() => node.table('rows')).toThrow(/could not start: Cannot listen/);
});

test('with no answer it resolves alone and warns; the rows of both sides merge when it gets one', async () => {
  const logger = recordingLogger();
  const [a, gate] = [await startNode(), await gateTo()];
  const c = await startNode({ peers: [gate.address], joinTimeoutMs: 50, logger });
  expect(logger.lines).toContainEqual(
    expect.objectContaining({ level: 'warn', tried: [expect.stringContaining(gate.address)] }),
  );
  await eventually(() => expect(c.health().problems).toEqual([expect.stringMatching(/^peers: alone/)]));
  a.table('rows').set('a', 1);
  c.table('rows').set('c', 2);

  gate.target = a.address;
  await linked(a, c);
  await Promise.all([a.catchUp(), c.catchUp()]);
  for (const node of [a, c]) expect(Object.fromEntries(node.table('rows'))).toEqual({ a: 1, c: 2 });
  expect(c.health().status).toBe('ok');
});

test('a sync that makes progress is waited for past joinTimeoutMs', async () => {
  const a = await startNode();
  for (let key = 0; key < 100; key++) a.table('rows').set(key, Buffer.alloc(50_000));
  const gate = await gateTo(a.address);
  // Each window of the sync then takes a round trip of its own.
  a.once('nodeup', () => Object.assign(gate, { delayMs: 250 }));
  const b = await startNode({ peers: [gate.address], joinTimeoutMs: 2000 });
  expect(b.table('rows').size).toBe(100);
  expect(b.stats().syncs.longestMs).toBeGreaterThan(2000);
});

test('a peer that is dead or refuses does not keep a node from one that answers', async () => {
  const [a, dead] = [await startNode(), await gateTo()];
  const stranger = await startNode({ secret: 'the secret of another cluster' });
  a.table('rows').set('x', 1);
  const b = await startNode({ peers: [dead.address, stranger.address, a.address], joinTimeoutMs: 600_000 });
  expect(b.table('rows').get('x')).toBe(1);
});

test('a joiner whose peer dies in the middle of the sync takes the rest from another', async () => {
  const b = await startNode();
  for (let key = 0; key < 200; key++) b.table('rows').set(key, Buffer.alloc(50_000));
  const a = await startProcess({ peers: [b.address] });
  const c = openNode({ secret: SECRET, peers: [a.address] });
  c.table('rows').watch(() => a.signal('SIGKILL'));
  await c.ready();
  expect(c.table('rows').size).toBe(200);
});

test('a wait for ready can time out or be aborted, and the node goes on joining', async () => {
  const [a, gate] = [await startNode(), await gateTo()];
  const b = openNode({ secret: SECRET, peers: [gate.address], joinTimeoutMs: 600_000 });
  await expect(b.ready({ timeoutMs: 5 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  await expect(b.ready({ signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'ABORTED' });
  expect(b.health()).toMatchObject({ status: 'down', problems: [expect.stringMatching(/^starting/)] });

  gate.target = a.address;
  await b.ready();
  expect(b.isOnline(a.id)).toBe(true);
});
