import { expect, test } from 'vitest';
import { openProcess, startProcess } from '../cluster/started-process.js';
import { engineOf } from '../support/inside.js';
import { openNode, SECRET, scratchFolder, startNode } from '../support/nodes.js';

const SLOW = { timeout: 300_000 };

test.each(['peers', 'discovery'])(
  'thirty nodes that start at once in one process, by %s, are all complete',
  SLOW,
  async (way) => {
    const env = { HOME: scratchFolder() };
    const discovery = { cluster: 'thirty', discovery: 'local' };
    const seed = await openProcess(env).start({ secret: SECRET, ...discovery });
    await seed.run(({ node }) => {
      for (let key = 0; key < 20_000; key++) node.table('t').set(key, 'x'.repeat(100));
    });
    const sizes = await openProcess(env).run(
      async ({ load }, options) => {
        const { createNode } = await load('tablemesh');
        const logger = { debug() {}, info() {}, warn() {}, error() {} };
        const nodes = Array.from({ length: 30 }, () => createNode({ ...options, logger }));
        return Promise.all(nodes.map((node) => node.ready().then(() => node.table('t').size)));
      },
      { secret: SECRET, ...(way === 'peers' ? { cluster: 'thirty', peers: [seed.address] } : discovery) },
    );
    expect(sizes).toEqual(Array(30).fill(20_000));
  },
);

test(
  'a node joins one that has made and dropped 120,000 tables with long names, and both folders open again',
  SLOW,
  async () => {
    const options = { downAfterMs: 120_000, heartbeatMs: 1000 };
    const folders = [scratchFolder(), scratchFolder()];
    const a = await startProcess({ ...options, dataDir: folders[0] });
    await a.run(async ({ node }) => {
      const names = Array.from({ length: 120_000 }, (_, at) => String(at).padEnd(255, 'x'));
      for (const name of names) node.table(name).set('k', 1);
      await Promise.all(names.map((name) => node.drop(name, { timeoutMs: 200_000 })));
      node.table('kept').set('k', 1);
    });
    const b = await startNode({ ...options, peers: [a.address], dataDir: folders[1] });
    const kept = [{ name: 'kept', type: 'table', size: 1 }];
    expect(b.tables()).toEqual(kept);
    await b.close({ timeoutMs: 100_000 });
    await a.run(({ node }) => node.close({ timeoutMs: 100_000 }));
    for (const dataDir of folders) expect(openNode({ dataDir }).tables()).toEqual(kept);
  },
);

test('no message of a join or a clear grows with the number of writers that there have been', SLOW, async () => {
  const WRITERS = 200_000;
  const nodes = [await startNode(), openNode({ secret: SECRET, listen: '127.0.0.1:0' })];
  const [a, b] = nodes.map(engineOf);
  for (let origin = 1; origin <= WRITERS; origin++) a.replica.advance(origin, origin);
  for (let origin = WRITERS + 1; origin <= 2 * WRITERS; origin++) b.replica.advance(origin, origin);
  nodes[0].table('t').clear();
  await nodes[1].ready();
  let longest = 0;
  const { Link } = await import('../../dist/cluster/link.js');
  const { sendEncoded } = Link.prototype;
  Link.prototype.sendEncoded = function (stream, message) {
    longest = Math.max(longest, message.length);
    sendEncoded.call(this, stream, message);
  };
  b.found([nodes[0].address], true);
  await expect
    .poll(() => [a, b].map(({ replica }) => replica.seen.size > 2 * WRITERS), { timeout: 200_000 })
    .toEqual([true, true]);
  expect(longest).toBeGreaterThan(0);
  expect(longest).toBeLessThan(2 ** 16);
});
