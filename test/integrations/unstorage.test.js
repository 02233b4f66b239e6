import { createDriver } from 'tablemesh/unstorage';
import { expect, test } from 'vitest';
import { stopClock } from '../support/cache-nodes.js';
import { eventually, openNode, startCluster } from '../support/nodes.js';

test('a ttl is in seconds, and 0 is none', async () => {
  const driver = createDriver({ node: openNode(), ttl: 2 });
  expect(() => createDriver({})).toThrow('node must be');
  const pass = stopClock();
  for (const ttl of [undefined, 0, 1]) await driver.setItem(`ttl:${ttl}`, 'v', { ttl });
  await expect(driver.setItem('bad', 'v', { ttl: '1' })).rejects.toThrow('seconds');
  pass(1000);
  expect(await driver.getKeys('ttl')).toEqual(['ttl:undefined', 'ttl:0']);
  pass(1000);
  expect(await driver.getKeys()).toEqual(['ttl:0']);
});

test('another node hears of writes and expiry until it is disposed of, and another base of nothing', async () => {
  const [a, b] = await startCluster(2, { heartbeatMs: 20_000, downAfterMs: 60_000 });
  const [writer, reader, apart] = [
    createDriver({ node: a, base: 'app:' }),
    createDriver({ node: b, base: 'app' }),
    createDriver({ node: b }),
  ];
  const heard = [];
  await reader.watch((event, key) => heard.push(`${event} ${key}`));
  await writer.setItemRaw('bytes', new Uint16Array([1, 2]).subarray(1));
  expect([await reader.getItemRaw('bytes'), await apart.getItemRaw('bytes')]).toEqual([Buffer.from([2, 0]), null]);
  await writer.setItem('brief', 'v', { ttl: 1 });
  await eventually(() => expect(heard).toEqual(['update bytes', 'update brief', 'remove brief']));
  reader.dispose();
  await writer.clear();
  expect([await reader.getKeys(), heard.length]).toEqual([[], 3]);
});
