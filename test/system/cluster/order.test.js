import { Services } from 'tablemesh/services';
import { expect, test } from 'vitest';
import { startProcess } from '../../cluster/started-process.js';
import { eventually, openNode, SECRET, startCluster, startNode } from '../../support/nodes.js';

const ROUNDS = 500;
const LARGE = 'x'.repeat(2_000_000);

test('a subscriber has the row that was set before the publish', async () => {
  const [a, b] = await startCluster(2);
  const found = [];
  b.channels.subscribe('news', (key) => found.push(b.table('t').has(key)));
  for (let key = 0; key < ROUNDS; key++) {
    // Some rows fill the link, so that their batches wait.
    a.table('t').set(key, key % 100 === 0 ? LARGE : key);
    a.channels.publish('news', key);
    if (key % 7 === 0) await new Promise(setImmediate);
  }
  await eventually(() => expect(found).toEqual(Array(ROUNDS).fill(true)));
});

test("a service has the caller's row, and the caller has the service's", async () => {
  const [a, b] = await startCluster(2);
  await new Services(b).register('echo', (key) => {
    b.table('replies').set(key, key % 100 === 0 ? LARGE : key);
    return b.table('requests').has(key);
  });
  await b.flush();
  const services = new Services(a);
  for (let key = 0; key < ROUNDS; key++) {
    a.table('requests').set(key, key);
    expect([await services.call('echo', key), a.table('replies').has(key)]).toEqual([true, true]);
  }
});

test('messages keep their order whatever their size, and so do replies', async () => {
  const [a, b] = await startCluster(2);
  const [published, replied] = [[], []];
  b.channels.subscribe('news', (text) => published.push(text.length));
  b.channels.handle('repeat', (times) => 'x'.repeat(times));
  for (const text of [LARGE, '0123456789']) a.channels.publish('news', text);
  const ask = async (times) => replied.push((await a.channels.request('b', 'repeat', times)).length);
  await Promise.all([ask(LARGE.length), ask(10)]);
  expect([published, replied]).toEqual(Array(2).fill([LARGE.length, 10]));
});

test('a message to a joiner waits for the earlier writes, unless it is urgent', async () => {
  const a = await startNode();
  for (let key = 0; key < 100; key++) a.table('t').set(key, Buffer.alloc(100_000));
  a.once('nodeup', () => {
    a.channels.publish('news', 'normal');
    a.channels.publish('news', 'urgent', { priority: 'high' });
  });
  const b = openNode({ secret: SECRET, peers: [a.address] });
  const heard = [];
  b.channels.subscribe('news', (kind) => heard.push([kind, b.table('t').size === 100]));
  await eventually(() => expect(heard).toHaveLength(2));
  expect(heard).toEqual([
    ['urgent', false],
    ['normal', true],
  ]);
});

test('a message to a peer that was left out of the broadcast waits until that has caught up, within the cap', async () => {
  const patient = { downAfterMs: 600_000, heartbeatMs: 1000 };
  const a = await startNode(patient);
  const b = await startProcess({ peers: [a.address], ...patient });
  await b.run((context) => {
    context.heard = [];
    context.node.channels.subscribe('news', ([at]) => context.heard.push([at, context.node.table('t').size]));
  });
  b.signal('SIGSTOP');
  for (let key = 0; key < 12; key++) a.table('t').set(key, LARGE);
  for (let at = 0; at < 40; at++) a.channels.publish('news', [at, LARGE]);
  const sent = 40 - a.stats().droppedMessages;
  expect(sent).toBe(Math.ceil(2 ** 26 / LARGE.length));
  b.signal('SIGCONT');
  await a.close({ timeoutMs: 50_000 });
  await eventually(async () =>
    expect(await b.run(({ heard }) => heard)).toEqual(Array.from({ length: sent }, (_, at) => [at, 12])),
  );
});
