import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { eventually } from '../support/nodes.js';

const never = () => new Promise(() => {});

function inbox(node, topic) {
  const messages = [];
  node.channels.subscribe(topic, (message, { from }) => messages.push([from, message]));
  return messages;
}

export function channelContract(cluster) {
  describe('channels', () => {
    test('a publish reaches every node once, this one too, in order within each channel', async () => {
      const { nodes } = await cluster(3);
      const channels = ['control', 'events', 'telemetry', 'data'];
      const inboxes = nodes.flatMap((node) => channels.map((channel) => inbox(node, channel)));
      // Sizes on both sides of the window, so that shared and queued messages mix.
      const padding = (index) => Buffer.alloc(index % 20 === 10 ? 700_000 : 10);
      for (let index = 0; index < 50; index++) {
        for (const channel of channels) nodes[1].channels.publish(channel, [index, padding(index)], { channel });
      }
      const expected = Array.from({ length: 50 }, (_, index) => `b ${index} ${padding(index).length}`);
      await eventually(() => {
        for (const messages of inboxes)
          expect(messages.map(([from, [index, { length }]]) => `${from} ${index} ${length}`)).toEqual(expected);
      });
    });

    test("a request gets its handler's reply, or its error", async () => {
      const { nodes } = await cluster(2);
      const [a, b] = nodes.map((node) => node.channels);
      b.handle('double', async (number, { from }) => ({ from, twice: number * 2 }));
      b.handle('fail', () => {
        throw Object.assign(new RangeError('no stock'), { code: 'E_STOCK' });
      });

      expect(await a.request('b', 'double', 21)).toEqual({ from: 'a', twice: 42 });
      expect(await b.request('b', 'double', 1)).toEqual({ from: 'b', twice: 2 });
      await expect(a.request('b', 'fail')).rejects.toMatchObject({
        code: 'HANDLER_FAILED',
        message: 'The handler for "fail" on "b" failed: no stock',
        cause: { name: 'RangeError', code: 'E_STOCK', message: 'no stock' },
      });
      await expect(a.request('b', 'other')).rejects.toMatchObject({ code: 'NO_HANDLER' });
      await expect(a.request('nobody', 'double')).rejects.toMatchObject({ code: 'NODE_DOWN' });
    });

    test('a request to a node that goes rejects', async () => {
      const { nodes } = await cluster(2);
      nodes[1].channels.handle('last', () => nodes[1].close().then(never));
      await expect(nodes[0].channels.request('b', 'last', 1, { timeoutMs: 50_000 })).rejects.toMatchObject({
        code: 'NODE_DOWN',
        message: expect.stringContaining('may have done the work'),
      });
    });

    test('control overtakes a large message that was sent before it', async () => {
      const { nodes } = await cluster(3);
      const arrived = inbox(nodes[1], 'mixed');
      const bulk = randomBytes(6_000_000);
      nodes[0].channels.publish('mixed', bulk);
      nodes[0].channels.publish('mixed', 'urgent', { priority: 'high' });
      await eventually(() => expect(arrived.length).toBe(2));
      expect(arrived[0][1] === 'urgent' && bulk.equals(arrived[1][1])).toBe(true);
    });

    test('compress shrinks a request and its reply', async () => {
      const { nodes } = await cluster(2);
      const text = 'again and '.repeat(200_000);
      nodes[1].channels.handle('echo', (message) => message);
      expect((await nodes[0].channels.request('b', 'echo', text, { compress: true })) === text).toBe(true);
      const [{ bytesSent, bytesReceived }] = nodes[0].stats().peers;
      expect(bytesSent + bytesReceived).toBeLessThan(text.length / 10);
    });
  });
}
