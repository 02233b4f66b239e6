import { describe, expect, test } from 'vitest';
import { gateTo } from '../../cluster/gate.js';
import { openProcess, startProcess } from '../../cluster/started-process.js';
import { eventually, openNode, scratchFolder, startCluster, startNode } from '../../support/nodes.js';

/** On a busy machine, one turn that writes many rows can take as long as a peer may be silent. */
const PATIENT = { heartbeatMs: 1000, downAfterMs: 60_000 };

/** Writes rows and ends the process, all in one turn of the event loop. */
function writeAndEnd(child, how, rows) {
  const work = ({ node }, how, rows) =>
    void setImmediate(() => {
      node.channels.publish('news', 'first');
      for (let key = 0; key < rows; key++) node.table('rows').set(key, 'x'.repeat(200));
      if (how === 'process.exit()') process.exit(3);
      throw 'This test ends its process on purpose.';
    });
  return child.run(work, how, rows).then(
    () => child.ended,
    () => child.ended,
  );
}

describe.each([
  ['process.exit()', 3],
  ['an uncaught error', 1],
])('a process that ends by %s', (how, code) => {
  test('leaves its last writes in its folder', async () => {
    const dataDir = scratchFolder();
    const child = await openProcess().start({ dataDir });
    expect(await writeAndEnd(child, how, 100)).toBe(code);
    expect(openNode({ dataDir }).table('rows').size).toBe(100);
  });

  test.each([1, 1000, 100_000])(
    'hands %i rows to the peers that it dialled or that dialled it, with a goodbye',
    async (rows) => {
      const [a, b] = await startCluster(2, PATIENT);
      const dataDir = scratchFolder();
      const child = await startProcess({ peers: [a.address], dataDir, ...PATIENT });
      const c = await startNode({ peers: [child.address], ...PATIENT });
      await eventually(() => expect([a, b, c].every((node) => node.isOnline(child.id))).toBe(true));
      expect(await writeAndEnd(child, how, rows)).toBe(code);
      await eventually(() => expect([a, b, c].some((node) => node.isOnline(child.id))).toBe(false));
      for (const node of [a, b, c]) expect([node.table('rows').size, node.health().problems]).toEqual([rows, []]);
      expect(openNode({ dataDir }).table('rows').size).toBe(rows);
    },
  );
});

test('a frozen peer does not keep a process from exiting, nor another peer from getting its rows', async () => {
  const a = await startNode();
  const [frozen, child] = [await startProcess({ peers: [a.address] }), await startProcess({ peers: [a.address] })];
  frozen.signal('SIGSTOP');
  expect(await writeAndEnd(child, 'process.exit()', 1000)).toBe(3);
  await eventually(() => expect(a.table('rows').size).toBe(1000));
});

test("a later listener of 'exit' can still read the tables", async () => {
  const child = await startProcess({ dataDir: scratchFolder() });
  await child.run(({ node }) => {
    process.on('exit', () => {
      process.exitCode = node.table('rows').size;
    });
  });
  expect(await writeAndEnd(child, 'process.exit()', 42)).toBe(42);
});

test("a write in a later listener of 'exit' reaches the folder and the peers", async () => {
  const [a, dataDir] = [await startNode(), scratchFolder()];
  const child = await startProcess({ peers: [a.address], dataDir });
  await child.run(({ node }) => void process.on('exit', () => node.table('last').set('k', 1)));
  await writeAndEnd(child, 'process.exit()', 1);
  await eventually(() => expect(a.table('last').get('k')).toBe(1));
  expect(openNode({ dataDir }).table('last').get('k')).toBe(1);
});

test('a process whose only peer is frozen says that its last writes are lost', async () => {
  const frozen = await startProcess();
  const child = await startProcess({ peers: [frozen.address] });
  frozen.signal('SIGSTOP');
  await writeAndEnd(child, 'process.exit()', 1000);
  expect(child.lines.map(({ message }) => message)).toContainEqual(expect.stringContaining('never left this process'));
});

test('a process that exits with writes that no peer has had says so', async () => {
  const child = await startProcess({ peers: [(await gateTo()).address], joinTimeoutMs: 50 });
  await writeAndEnd(child, 'process.exit()', 1);
  expect(child.lines.map(({ message }) => message)).toContainEqual(expect.stringContaining('never left this process'));
});

test('all the nodes of a process share one listener, which goes with the last', async () => {
  const counts = await openProcess().run(
    async ({ load }, folders) => {
      const { createNode } = await load('tablemesh');
      const count = () => process.listenerCount('exit');
      const logger = { debug() {}, info() {}, warn() {}, error() {} };
      const before = count();
      const nodes = folders.map((dataDir) => createNode({ dataDir, logger }));
      const during = count();
      await Promise.all(nodes.map((node) => node.close()));
      return [during - before, count() - before];
    },
    Array.from({ length: 12 }, scratchFolder),
  );
  expect(counts).toEqual([1, 0]);
});
