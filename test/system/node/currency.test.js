import { describe, expect, test } from 'vitest';
import { openProcess, startProcess } from '../../cluster/started-process.js';
import { freePort } from '../../support/network.js';
import { eventually, openNode, SECRET, startNode } from '../../support/nodes.js';

const open = (options) => openNode({ secret: SECRET, listen: '127.0.0.1:0', ...options });
const freeAddress = async () => `127.0.0.1:${await freePort()}`;

describe('the only holder of rows that a departed process wrote', () => {
  const ROWS = 100_000;
  const fill = async ({ node }, rows) => {
    for (let key = 0; key < rows; key++) node.table('rows').set(key, 'x'.repeat(200));
    await node.close({ timeoutMs: 60_000 });
  };

  test('finishes serving a joiner before it closes', async () => {
    const holder = await startNode();
    await fill({ node: await startNode({ peers: [holder.address] }) }, ROWS);
    const closed = new Promise((resolve) => holder.once('nodeup', () => resolve(holder.close({ timeoutMs: 50_000 }))));
    const joiner = await startNode({ peers: [holder.address] });
    await closed;
    expect(joiner.table('rows').size).toBe(ROWS);
  });

  test('rejects, by name, if the joiner does not finish', async () => {
    const holder = await startNode();
    await fill({ node: await startNode({ peers: [holder.address] }) }, ROWS);
    const joiner = openProcess();
    await joiner.run(
      (context, options) => {
        context.open(options);
        context.node.table('rows').watch(() => process.kill(process.pid, 'SIGSTOP'));
      },
      { name: 'slow', secret: SECRET, peers: [holder.address] },
    );
    await eventually(() => expect(holder.stats().peers[0].bytesSent).toBeGreaterThan(100_000));
    await expect(holder.close({ timeoutMs: 200 })).rejects.toThrow('slow had not finished copying');
  });

  test('is waited for, and then named, by a joiner that it left with a part', async () => {
    const holder = await startProcess({ name: 'holder' });
    await fill({ node: await startNode({ peers: [holder.address] }) }, ROWS);
    const listen = await freeAddress();
    const joiner = open({ listen, peers: [listen, holder.address], joinTimeoutMs: 3000 });
    joiner.table('rows').watch(() => holder.signal('SIGKILL'));
    await joiner.ready();
    expect(joiner.table('rows').size).toBeLessThan(ROWS);
    expect(joiner.health().problems).toContainEqual(expect.stringContaining('serves without holder'));
  });
});

test('the catch-up after a stall is bounded, and health() tells of a long one', async () => {
  const patient = { downAfterMs: 600_000, heartbeatMs: 1000 };
  const frozen = await startProcess(patient);
  const child = await startProcess({ peers: [frozen.address], ...patient });
  frozen.signal('SIGSTOP');
  const [during, after] = await child.run(async ({ node }) => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3100);
    const { problems } = node.health();
    await node.ready();
    return [problems, node.health().problems];
  });
  expect(during).toEqual([expect.stringMatching(/^lag: this process stood still/)]);
  expect(after).toEqual([]);
});
