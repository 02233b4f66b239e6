import { expect, test } from 'vitest';
import { freePort } from '../support/network.js';
import { eventually, linked, openNode, recordingLogger, SECRET, scratchFolder, startNode } from '../support/nodes.js';

/** A node with 100 rows that has learned an address, whose node has left. */
async function production() {
  const logger = recordingLogger();
  const node = await startNode({ logger, heartbeatMs: 50 });
  const listen = `127.0.0.1:${await freePort()}`;
  const dataDir = scratchFolder();
  const leaver = await startNode({ name: 'leaver', listen, dataDir, peers: [node.address] });
  for (let key = 0; key < 100; key++) node.table('t').set(key, key);
  await node.flush();
  await leaver.close();
  const refusals = () => logger.lines.filter(({ message }) => message.includes('no history in common'));
  return { node, listen, dataDir, refusals };
}

const takers = {
  async 'a node of another group'(listen) {
    const first = await startNode();
    first.table('t').clear();
    return startNode({ listen, peers: [first.address] });
  },
  async 'a node with the files of another group, under the same name'(listen) {
    const dataDir = scratchFolder();
    const earlier = openNode({ dataDir });
    earlier.table('t').clear();
    await earlier.close();
    return startNode({ name: 'leaver', listen, dataDir });
  },
  'a lone node that has written'(listen) {
    const node = openNode({ secret: SECRET, listen });
    node.table('t').set(0, 'staging');
    return node;
  },
};

test.each(Object.keys(takers))('a learned address does not lead to %s, and that is logged', async (who) => {
  const { node, listen, refusals } = await production();
  const staging = await takers[who](listen);
  await eventually(() => expect(refusals()).toMatchObject([{ level: 'warn', address: listen }]));
  expect([node.table('t').size, node.table('t').get(0), node.isOnline(staging.id)]).toEqual([100, 0, false]);
  expect(staging.table('t').has(1)).toBe(false);
});

test.each([
  ['with its files', ({ dataDir }) => ({ dataDir }), true],
  ['empty', () => ({}), false],
  ['under its name, with only new rows', () => ({ name: 'leaver' }), true],
])('a node that returns %s, and knows no peer, is dialled again', async (_, options, writes) => {
  const cluster = await production();
  const returned = openNode({ secret: SECRET, listen: cluster.listen, ...options(cluster) });
  if (writes) returned.table('other').set('k', 1);
  await linked(cluster.node, returned);
  await returned.catchUp();
  expect([returned.table('t').size, cluster.refusals()]).toEqual([100, []]);
});

test('two groups with no history in common merge by the peers option', async () => {
  const { node } = await production();
  const other = await startNode();
  other.table('t').set('other', 1);
  const bridge = await startNode({ peers: [other.address, node.address] });
  await linked(node, other, bridge);
  await node.catchUp();
  expect(node.table('t').size).toBe(101);
});
