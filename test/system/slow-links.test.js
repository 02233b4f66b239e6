import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { openGate, startNetwork } from '../support/network.js';
import { eventually, openNode, SECRET, startNode } from '../support/nodes.js';

/** 3.2 Mbit/s, at which the largest row takes 42 s. */
const BYTES_PER_SECOND = 400_000;
const LARGEST = randomBytes(16 * 2 ** 20 - 16);
const DEFAULTS = { heartbeatMs: 1000, downAfterMs: 5000 };
const PATIENCE_MS = 120_000;
const options = { timeout: 2 * PATIENCE_MS };

function downsOf(node) {
  const downs = [];
  node.on('nodedown', (member) => downs.push(member));
  return downs;
}

test('a join finishes, though one row takes longer than a catch-up may stand still', options, async () => {
  const a = await startNode();
  a.table('t').set('large', LARGEST);
  const gate = Object.assign(await openGate(), { target: a.address, bytesPerSecond: BYTES_PER_SECOND });
  onTestFinished(gate.close);
  const nowhere = await openGate();
  onTestFinished(nowhere.close);
  const downs = downsOf(a);
  const b = openNode({ secret: SECRET, peers: [gate.address], advertise: nowhere.address });
  await b.ready({ timeoutMs: PATIENCE_MS });
  expect([b.table('t').get('large').equals(LARGEST), downs]).toEqual([true, []]);
});

test.each(['a blip', 'a broadcast'])(
  'a node says that it is behind after %s, and gets the row once',
  options,
  async (how) => {
    const { nodes, cut, heal, narrow } = await startNetwork(2, DEFAULTS);
    const [a, b] = nodes;
    a.table('t').set('deleted', 1);
    await a.flush();
    narrow(BYTES_PER_SECOND);
    if (how === 'a blip') {
      cut(a);
      await eventually(() => expect(a.isOnline(b.id) || b.isOnline(a.id)).toBe(false));
    }
    a.table('t').set('large', LARGEST);
    a.table('t').delete('deleted');
    await heal();
    const downs = downsOf(b);
    await eventually(() =>
      expect(b.health().problems).toContainEqual(expect.stringMatching(/^lag: this node is \d+ ms behind a/)),
    );
    await a.flush({ timeoutMs: PATIENCE_MS });
    expect([[...b.table('t').keys()], downs]).toEqual([['large'], []]);
    await eventually(() => expect(b.health()).toEqual({ status: 'ok', problems: [] }));
    expect(a.stats().peers[0].bytesSent).toBeLessThan(1.1 * LARGEST.length);
  },
);

test('a link stays up while one frame takes longer than downAfterMs', async () => {
  const { nodes, narrow } = await startNetwork(2, { heartbeatMs: 200, downAfterMs: 2000 });
  const [a, b] = nodes;
  const downs = downsOf(b);
  narrow(20_000);
  a.table('t').set('k', randomBytes(130_000));
  await a.flush({ timeoutMs: 30_000 });
  expect([b.table('t').has('k'), downs]).toEqual([true, []]);
});
