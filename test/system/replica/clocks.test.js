import { expect, onTestFinished, test, vi } from 'vitest';
import { openProcess, setSkew, startProcess } from '../../cluster/started-process.js';
import { startNetwork } from '../../support/network.js';
import { eventually, linked, SECRET, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

const [MINUTE, DAY] = [60_000, 86_400_000];
const read = ({ node }) => node.catchUp().then(() => Object.fromEntries(node.table('rows')));

/** Stops this process's wall clock. Returns a function that moves it to so long after that moment. */
function holdClock() {
  const start = Date.now();
  const now = vi.spyOn(Date, 'now').mockReturnValue(start);
  onTestFinished(() => now.mockRestore());
  return (afterMs) => now.mockReturnValue(start + afterMs);
}

test.each([10, -10])('a joiner whose clock is off by %i minutes overwrites no newer row', async (minutes) => {
  const [a, b] = await startCluster(2);
  const c = openProcess();
  const options = { secret: SECRET, peers: [a.address], dataDir: scratchFolder() };
  await setSkew(c, minutes * MINUTE);
  // It brings old versions of the rows, one of them written by its own clock.
  const expected = { shared: 'from c' };
  const write = (node, key, value) => {
    node.table('rows').set(key, value);
    expected[key] = value;
  };
  for (let key = 0; key < 1000; key++) write(a, key, 'old');
  await c.start(options);
  await c.run(({ node }) => void node.table('rows').set('shared', 'from c'));
  await c.run(({ node }) => node.close());

  let joined = false;
  const joining = c.start(options).finally(() => (joined = true));
  for (let round = 0; !joined; round++) {
    for (const [index, node] of [a, b].entries()) {
      const key = (2 * round + index) % 1000;
      write(node, key, round);
    }
    if (round === 0) write(a, 'shared', 'from a');
    await a.flush({ acks: 2 });
  }
  await joining;
  await Promise.all([a.flush(), b.flush()]);
  for (const node of [a, b]) expect(await read({ node })).toEqual(expected);
  expect(await c.run(read)).toEqual(expected);

  await c.run(({ node }) => void node.table('rows').set('shared', 'from c, after seeing it'));
  expect((await read({ node: a })).shared).toBe('from c, after seeing it');
});

test('a row with 10 s to live is gone at 10 s, through a restart of every node', async () => {
  const moveTo = holdClock();
  const folders = [scratchFolder(), scratchFolder(), undefined];
  const nodes = await startCluster(3, (index) => ({ dataDir: folders[index] }));
  nodes[0].table('rows').set('x', 1, { ttlMs: 10_000 });
  for (const [index, old] of nodes.entries()) {
    moveTo(3000 * (index + 1));
    await old.close();
    nodes[index] = await startNode({ dataDir: folders[index], peers: [nodes[(index + 1) % 3].address] });
    await linked(...nodes);
  }

  moveTo(9999);
  expect(nodes.map((node) => node.table('rows').get('x'))).toEqual([1, 1, 1]);
  moveTo(10_000);
  expect(nodes.map((node) => node.table('rows').has('x'))).toEqual([false, false, false]);
});

test.each(['before', 'after'])(
  'a last-moment touch keeps a row on a node that hears of it %s the deadline',
  async (when) => {
    const moveTo = holdClock();
    const { nodes, cut, heal } = await startNetwork(2);
    const [a, b] = nodes.map((node) => node.table('rows'));
    a.set('x', 1, { ttlMs: 10_000 });
    await nodes[0].flush();
    if (when === 'after') cut(nodes[0]);
    moveTo(9999);
    expect(b.touch('x', 10_000)).toBe(true);
    await nodes[1].flush();

    moveTo(10_001);
    if (when === 'after') await eventually(() => expect(nodes[0].stats().tables[0].expired).toBe(1));
    await heal();
    await nodes[0].catchUp();
    expect([a.get('x'), a.expiresAt('x')]).toEqual([1, Date.now() + 9998]);
  },
);

test('a clock that jumps a day ahead and back costs no link and no row', async () => {
  const options = { heartbeatMs: 50, downAfterMs: 30_000 };
  const [a, b] = await startCluster(2, options);
  const c = await startProcess({ peers: [a.address], ...options });
  const downs = [];
  for (const node of [a, b]) node.on('nodedown', (member) => downs.push(member));
  a.table('rows').set('hour', 1, { ttlMs: 60 * MINUTE });
  a.table('rows').set('ever', 2);
  await a.flush({ acks: 3 });

  await setSkew(c, DAY);
  await eventually(() => expect(a.health().problems).toEqual([expect.stringMatching(/^skew/)]));
  expect(await c.run(read)).toEqual({ hour: 1, ever: 2 });
  await c.run(({ node }) => void node.table('rows').set('ahead', 3));
  const all = { hour: 1, ever: 2, ahead: 3 };
  const joiner = await startNode({ peers: [c.address], ...options });
  for (const node of [a, b, joiner]) await eventually(async () => expect(await read({ node })).toEqual(all));

  await setSkew(c, 0);
  await eventually(async () => expect(await c.run(read)).toEqual(all));
  for (const node of [a, b, joiner]) expect(await read({ node })).toEqual(all);
  expect([downs, c.lines.map(({ message }) => message)]).toEqual([[], [expect.stringContaining('clock jumped')]]);
});
