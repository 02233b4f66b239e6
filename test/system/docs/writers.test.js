import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startNode } from '../../support/nodes.js';

const WRITERS = 100;

test('a writer that has left costs a later join the bytes that the docs give', async () => {
  const quiet = { heartbeatMs: 60_000, downAfterMs: 600_000 };
  const seed = await startNode(quiet);
  async function run(work) {
    const node = await startNode({ ...quiet, peers: [seed.address] });
    const result = await work(node);
    await node.close();
    return result;
  }
  const write = () => run((node) => node.table('rows').set('k', 1));
  const join = () => run((node) => node.stats().peers[0].bytesReceived);
  await write();
  const before = await join();
  for (let count = 0; count < WRITERS; count++) await write();
  const bytes = Math.round(((await join()) - before) / WRITERS);
  const page = readFileSync(new URL('../../../docs/reference/cluster.md', import.meta.url), 'utf8');
  expect(page).toContain(`adds ${bytes} bytes to what every later joiner receives`);
});
