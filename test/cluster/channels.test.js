import { deflateRawSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { eventually, openNode, recordingLogger, startCluster, startNode } from '../support/nodes.js';
import { frameOf, joinRaw } from './raw-peer.js';
import { startProcess } from './started-process.js';

const MIB = 2 ** 20;
const never = () => new Promise(() => {});

test('a local store has channels too, and delivers after publish has returned', async () => {
  const node = openNode({ name: 'solo' });
  const got = [];
  node.channels.subscribe('news', (message, { from }) => got.push([message, from]));
  node.channels.publish('news', undefined);
  node.channels.publish('news', new Map([[1n, new Date(5)]]));
  expect(got).toEqual([]);
  await eventually(() =>
    expect(got).toEqual([
      [undefined, 'solo'],
      [new Map([[1n, new Date(5)]]), 'solo'],
    ]),
  );
});

test('each subscriber gets a copy of its own, and one that throws or has left harms no other', async () => {
  const logger = recordingLogger();
  const [a, b] = await startCluster(2, { logger });
  const got = [];
  b.channels.subscribe('news', (message) => {
    message.list.push('changed');
    throw new Error('a faulty subscriber');
  });
  b.channels.subscribe('news', () => got.push('left'))();
  b.channels.subscribe('news', (message) => got.push(message));
  const message = { list: [1] };
  a.channels.publish('news', message);
  message.list.push('later');

  await eventually(() => expect(got).toEqual([{ list: [1] }]));
  expect(logger.lines.filter(({ level }) => level === 'error')).toMatchObject([{ message: 'A subscriber threw' }]);
});

test('a request times out or is aborted, and its late reply is ignored', async () => {
  const [a, b] = await startCluster(2);
  const answers = [];
  b.channels.handle('slow', () => new Promise((resolve) => answers.push(resolve)));
  await expect(a.channels.request('b', 'slow', 1, { timeoutMs: 5 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  const controller = new AbortController();
  const aborted = a.channels.request('b', 'slow', 2, { signal: controller.signal });
  controller.abort();
  await expect(aborted).rejects.toMatchObject({ code: 'ABORTED' });

  const third = a.channels.request('b', 'slow', 3);
  await eventually(() => expect(answers.length).toBe(3));
  for (const [index, answer] of answers.entries()) answer(index + 1);
  expect(await third).toBe(3);
});

test('a request to a process that is killed rejects', async () => {
  const a = await startNode();
  const b = await startProcess({ name: 'b', peers: [a.address] });
  await b.run(({ node }) => void node.channels.handle('die', () => process.kill(process.pid, 'SIGKILL')));
  await expect(a.channels.request('b', 'die', 1, { timeoutMs: 50_000 })).rejects.toMatchObject({ code: 'NODE_DOWN' });
});

test('closing rejects the requests that wait, and refuses new ones', async () => {
  const [a, b] = await startCluster(2);
  b.channels.handle('slow', never);
  const waiting = expect(a.channels.request('b', 'slow')).rejects.toMatchObject({ code: 'CLOSED' });
  await a.close();
  await waiting;
  expect(() => a.channels.publish('news', 1)).toThrow('The node is closed');
});

test.each([
  ['a reply that cannot be sent', () => ({ run() {} }), /reply.*run.*function/],
  ['a string that is thrown', () => Promise.reject('plain text'), /plain text$/],
  ['something that cannot be printed', () => Promise.reject(Object.create(null)), /cannot be printed$/],
])('%s reaches the caller as an error', async (_, handler, message) => {
  const [a, b] = await startCluster(2);
  b.channels.handle('odd', handler);
  await expect(a.channels.request('b', 'odd')).rejects.toMatchObject({
    code: 'HANDLER_FAILED',
    message: expect.stringMatching(message),
  });
});

test('a topic has one handler at a time', async () => {
  const { channels, name } = openNode();
  const stop = channels.handle('price', () => 1);
  expect(() => channels.handle('price', () => 2)).toThrow('has a handler on this node');
  stop();
  channels.handle('price', () => 3);
  stop();
  expect(await channels.request(name, 'price')).toBe(3);
});

test.each([
  ['INVALID_OPTION', (channels) => channels.publish('', 1)],
  ['INVALID_OPTION', (channels) => channels.publish('news', 1, { channel: 'writes' })],
  ['INVALID_OPTION', (channels) => channels.publish('news', 1, { retain: true })],
  ['INVALID_OPTION', (channels) => channels.subscribe('news')],
  ['INVALID_OPTION', (channels) => channels.request(7, 'news')],
  ['INVALID_VALUE', (channels) => channels.publish('news', Symbol())],
  ['LIMIT_EXCEEDED', (channels) => channels.publish('news', Buffer.alloc(17 * MIB))],
])('%s: %s', async (code, call) => {
  await expect((async () => call(openNode().channels))()).rejects.toMatchObject({ name: 'TablemeshError', code });
});

test('a message that inflates past the limit is refused, and closes its link', async () => {
  const logger = recordingLogger();
  const node = await startNode({ logger });
  const got = [];
  node.channels.subscribe('news', (message) => got.push(message));
  const peer = await joinRaw(node);
  peer.send(
    frameOf({ kind: 'publish', topic: 'news', compressed: true, body: deflateRawSync(Buffer.alloc(17 * MIB)) }),
  );

  await eventually(() => expect(JSON.stringify(logger.lines)).toContain('is damaged, or too large'));
  expect([got, node.stats().peers]).toEqual([[], []]);
});

test('past 64 MiB for a node that does not read, publishes are dropped and requests refused', async () => {
  const node = await startNode();
  await joinRaw(node);
  await eventually(() => expect(node.stats().peers.length).toBe(1));
  const bulk = Buffer.alloc(8 * MIB);
  for (let sent = 0; sent < 12; sent++) node.channels.publish('bulk', bulk);

  expect(node.stats().droppedMessages).toBe(3);
  expect(node.stats().peers[0].queuedBytes).toBeLessThan(73 * MIB);
  await expect(node.channels.request('raw', 'bulk', bulk)).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  const control = node.channels.request('raw', 'small', 1, { priority: 'high', timeoutMs: 1 });
  await expect(control).rejects.toMatchObject({ code: 'TIMEOUT' });
});
