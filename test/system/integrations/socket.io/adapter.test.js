import { createServer } from 'node:http';
import { Server } from 'socket.io';
import { createAdapter } from 'tablemesh/socket.io';
import { expect, onTestFinished, test, vi } from 'vitest';
import { requestsArrived } from '../../../support/cache-nodes.js';
import { startCluster } from '../../../support/nodes.js';

test('5,000 idle namespaces send nothing and hold no timer, and their servers are not forgotten', async () => {
  const nodes = await startCluster(2, { heartbeatMs: 60_000, downAfterMs: 600_000 });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date'] });
  onTestFinished(() => vi.useRealTimers());
  const servers = nodes.map((node) => new Server(createServer(), { adapter: createAdapter({ node }) }));
  const counts = (io) => Promise.all(Array.from({ length: 5000 }, (_, at) => io.of(`/${at}`).adapter.serverCount()));
  const sent = async () => {
    await requestsArrived(...nodes);
    return nodes[0].stats().peers[0].bytesSent;
  };
  for (const io of servers) await counts(io);
  const before = await sent();
  expect(vi.getTimerCount()).toBeLessThan(10);
  await vi.advanceTimersByTimeAsync(11_000);
  expect((await sent()) - before).toBeLessThan(2000);
  expect(new Set(await counts(servers[0]))).toEqual(new Set([2]));
});
