import { Tasks } from 'tablemesh/tasks';
import { expect, test } from 'vitest';
import { fencingToken, pulses, shares, slowly, startSingleton } from '../../../coordination/tasks/placing.js';
import { recordWork } from '../../../services/work.js';
import { startNetwork } from '../../../support/network.js';
import { eventually } from '../../../support/nodes.js';

const BRISK = { heartbeatMs: 100, downAfterMs: 1000 };
/** A lease that outlasts a stall of a busy machine. */
const LEASED = { heartbeatMs: 100, downAfterMs: 4000, expectedNodes: 3 };

test("with recover 'auto' a split cluster runs a singleton on each side, and exactly one after it heals", async () => {
  const network = await startNetwork(3, { ...BRISK, recover: 'auto' });
  const work = recordWork();
  const { all } = await startSingleton(network.nodes, work);
  network.cut(network.nodes[0]);
  await eventually(() => expect(work.nodes().sort()).toEqual(['a', expect.stringMatching(/b|c/)]));
  await network.heal();
  await eventually(() => expect(work.nodes()).toHaveLength(1));
  await eventually(() => {
    expect(new Set(network.nodes.map((node) => node.health().consensus.leader)).size).toBe(1);
    expect(work.nodes()).toHaveLength(1);
    for (const tasks of all) expect(tasks.lookup('billing')).toEqual([{ node: work.nodes()[0], fencingToken }]);
  });
});

test.each([
  [3, 'its links break', (network) => network.cut(network.nodes[0])],
  [3, 'its links fall silent', (network) => network.slow(16_000, network.nodes[0])],
  [undefined, 'its links break', (network) => network.cut(network.nodes[0])],
])(
  'with expectedNodes %s, a node stops its singleton before the majority starts it when %s',
  async (expectedNodes, _, split) => {
    const network = await startNetwork(3, { ...LEASED, expectedNodes });
    const [work, janitor] = [recordWork(slowly), recordWork()];
    const { all } = await startSingleton(network.nodes, work);
    all[0].replicated('janitor', janitor.on(network.nodes[0]));
    split(network);
    await eventually(() => expect(work.log).toHaveLength(3));
    expect(work.log).toEqual(['a starts', 'a stops: NO_QUORUM', expect.stringMatching(/[bc] starts/)]);
    const why = expectedNodes ? /^task: .* needs 2 of the 3/ : /^task: .* Missing: b, c/;
    await eventually(() => expect(network.nodes[0].health().problems).toContainEqual(expect.stringMatching(why)));
    expect(janitor.log).toEqual(['a starts']);

    network.cut(network.nodes[0]);
    network.slow(0, network.nodes[0]);
    await network.heal();
    await pulses(all[0], 6);
    expect(work.log).toHaveLength(3);
  },
);

test('with no majority anywhere nothing runs, until there is one again', async () => {
  const network = await startNetwork(3, LEASED);
  const work = recordWork();
  for (const node of network.nodes) new Tasks(node).partitioned('mail', 6, work.on(node));
  await eventually(() => expect(shares(work)).toEqual([2, 2, 2]));
  for (const node of network.nodes) network.cut(node);
  await eventually(() => expect(work.nodes()).toEqual([]));
  await network.heal();
  await eventually(() => expect(shares(work)).toEqual([2, 2, 2]));
  expect(work.overlaps).toEqual([]);
});

test('a broken link between two nodes that both reach a third moves nothing', async () => {
  const network = await startNetwork(3, LEASED);
  const [a, , c] = network.nodes;
  const work = recordWork();
  const all = [a, c].map((node) => new Tasks(node));
  for (const [at, node] of [a, c].entries()) all[at].partitioned('mail', 4, work.on(node));
  await eventually(() => expect(shares(work)).toEqual([2, 2]));
  const before = [...work.log];
  network.cut(a, c);
  // A pulse each heartbeat at most, so this outlasts the time after which a silent node's claims run out.
  await pulses(all[0], 80);
  expect(work.log).toEqual(before);
});
