import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { eventually, recordingLogger, SECRET, startCluster, startNode } from '../support/nodes.js';
import { dialRaw, frameOf, HELLO, joinRaw, rawEndpoint } from './raw-peer.js';

const NOTHING = Buffer.alloc(0);
const portOf = (node) => Number(node.address.split(':')[1]);

/** Runs `offend` against a node three times. It must log the `warning` once, and its link to a peer must not suffer. */
async function guard(warning, offend) {
  const logger = recordingLogger();
  const [a, b] = await startCluster(2, (index) => (index === 0 ? { logger } : {}));
  const downs = [];
  a.on('nodedown', ({ name }) => downs.push(name));
  const startedAt = performance.now();
  await Promise.all([1, 2, 3].map((attempt) => offend(a, attempt)));

  const warnings = () => logger.lines.filter(({ level }) => level === 'warn' || level === 'error');
  await eventually(() => expect(warnings()[0]).toMatchObject(warning));
  expect(warnings().length).toBeLessThanOrEqual(1 + (performance.now() - startedAt) / 10_000);
  expect(JSON.stringify(logger.lines)).not.toContain(SECRET);
  b.table('rows').set('x', 1);
  await a.catchUp();
  expect([[...a.table('rows')], downs.includes('b')]).toEqual([[['x', 1]], false]);
}

/** Resolves, once the node has closed the connection, to what it sent. */
async function knock(node, bytes) {
  const socket = connect(portOf(node), '127.0.0.1').on('error', () => {});
  let answer = '';
  socket.on('data', (data) => {
    answer += data;
  });
  socket.write(bytes);
  await new Promise((resolve) => socket.on('close', resolve));
  return answer;
}

describe('a stranger is closed and logged once, at no cost to the other links', () => {
  const unproved = { message: 'Closed a connection that did not prove the secret', from: '127.0.0.1' };

  test('a wrong secret', () =>
    guard(unproved, (node) =>
      expect(startNode({ secret: 'not the secret of this cluster', peers: [node.address] })).rejects.toMatchObject({
        code: 'AUTH_FAILED',
      }),
    ));

  test("another cluster's name", () =>
    guard({ reason: expect.stringContaining('is in cluster "other", not "default"') }, (node) =>
      expect(startNode({ cluster: 'other', peers: [node.address] })).rejects.toMatchObject({
        code: 'AUTH_FAILED',
        message: `${node.address} is in cluster "default", not "other". Check the cluster and peers options.`,
      }),
    ));

  test('plain HTTP', () =>
    guard(unproved, async (node) =>
      expect(await knock(node, 'GET / HTTP/1.1\r\nHost: x\r\n\r\n')).not.toMatch(/HTTP/),
    ));

  test('random bytes', () =>
    guard(unproved, (node, seed) =>
      knock(node, createHash('shake256', { outputLength: 4096 }).update(`${seed}`).digest()),
    ));

  test('a connection that stays silent, with the secret or without', () =>
    Promise.all([
      guard({ message: 'Closed a connection that stayed silent' }, (node) => knock(node, '')),
      guard({ reason: 'It was silent for 3000 ms.' }, async (node) => {
        const end = await dialRaw(node);
        await eventually(() => expect(end.isClosed).toBe(true));
      }),
    ]));
});

describe('a peer that breaks the protocol loses its link, and nothing else happens', () => {
  const publish = { kind: 'publish', topic: 'news', compressed: false, body: NOTHING };
  const batch = { kind: 'batch', follows: 0, last: 1, wantsAck: false };
  const whole = Buffer.alloc(64 * 1024 + 1, 0x0b);

  test.each([
    ['an oversized frame', [Buffer.alloc(64 * 1024 + 2)], 'Max payload size exceeded'],
    ['an empty frame', [NOTHING], 'a frame is of an unknown kind'],
    ['a frame in no stream', [Buffer.of(7, 1)], 'a frame is of an unknown kind'],
    ['a message that never ends', Array(513).fill(whole), 'a message is too large'],
    ['an unknown message', [Buffer.of(0, 200)], 'a message is of an unknown kind'],
    ['a message cut short', [frameOf({ kind: 'probe', id: 1 }).subarray(0, 5)], 'it ends too early'],
    ['a second hello', [HELLO], 'a message is out of place'],
    ['a batch of damaged records', [{ ...batch, records: Buffer.of(0xff) }], 'Malformed data'],
    ['a channel message among the writes', [frameOf(publish, 4)], 'a stream that is not a channel'],
  ])('%s', (_, frames, reason) => {
    const endpoint = rawEndpoint();
    return guard({ message: 'Closed a link', reason: expect.stringContaining(reason) }, async (node, origin) => {
      const end = await joinRaw(node, { origin, name: `raw-${origin}`, client: false }, endpoint);
      for (const frame of frames) end.send(frame);
      await eventually(() => expect(end.isClosed).toBe(true));
    });
  });

  test.each([
    ['a message before its hello', [publish], 'before the handshake was over'],
    ['a hello with no name', [{ ...HELLO, name: '' }], 'a hello has a bad name'],
    [
      'a write from a client',
      [{ ...HELLO, client: true }, { kind: 'accept' }, { ...batch, records: NOTHING }],
      'a client sent',
    ],
  ])('%s', (_, frames, reason) => {
    const endpoint = rawEndpoint();
    return guard({ reason: expect.stringContaining(reason) }, async (node) => {
      const end = await dialRaw(node, endpoint);
      for (const frame of frames) end.send(frame);
      await eventually(() => expect(end.isClosed).toBe(true));
    });
  });
});

test('a port check, which connects and hangs up, is no warning', async () => {
  const logger = recordingLogger();
  const node = await startNode({ logger });
  await once(connect(portOf(node), '127.0.0.1').end().resume(), 'close');
  await startNode({ peers: [node.address] });
  expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([]);
});

test('neither a row, a name nor the secret can be read on the wire', async () => {
  const a = await startNode({ name: 'first-node' });
  const heard = [];
  const tap = createServer((incoming) => {
    const outgoing = connect(portOf(a), '127.0.0.1');
    for (const socket of [incoming, outgoing]) socket.on('data', (bytes) => heard.push(bytes)).on('error', () => {});
    incoming.pipe(outgoing).pipe(incoming);
  }).listen(0, '127.0.0.1');
  onTestFinished(() => void tap.close());
  await once(tap, 'listening');
  const b = await startNode({ peers: [`127.0.0.1:${tap.address().port}`] });
  b.table('logins').set('ann@example.com', 'plain-token '.repeat(1000));
  expect(await b.flush()).toEqual({ copies: 2 });

  const bytes = Buffer.concat(heard);
  expect(bytes.length).toBeGreaterThan(12_000);
  expect(['plain-token', 'ann@example', 'logins', 'first-node', SECRET].filter((text) => bytes.includes(text))).toEqual(
    [],
  );
});
