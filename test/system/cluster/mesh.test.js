import { expect, test } from 'vitest';
import { gateTo } from '../../cluster/gate.js';
import { eventually, linked, openNode, SECRET } from '../../support/nodes.js';

const names = (node) => node.members().map(({ name, status }) => `${name} ${status}`);
const sockets = () => process.getActiveResourcesInfo().filter((kind) => kind === 'TCPSocketWrap').length;

test('a fleet that starts at once, each dialling each, ends with one link a pair', async () => {
  const size = 8;
  const gates = await Promise.all(Array.from({ length: size }, () => gateTo()));
  await eventually(() => expect(sockets()).toBe(0));
  const peers = gates.map(({ address }) => address);
  const downs = [];
  const nodes = gates.map(({ address }) =>
    openNode({ secret: SECRET, peers, advertise: address, downAfterMs: 60_000 }),
  );
  for (const node of nodes) node.on('nodedown', (member) => downs.push(member));
  await eventually(() => expect(nodes.every(({ address }) => address)).toBe(true));
  for (const [index, gate] of gates.entries()) gate.target = nodes[index].address;
  await Promise.all(nodes.map((node) => node.ready()));
  await linked(...nodes);

  // A link is four sockets here: its two ends, and the two of its gate.
  await eventually(() => expect(sockets()).toBe((4 * size * (size - 1)) / 2));
  expect(downs).toEqual([]);
});

test('a node that dials itself through another address notices, and is ready without waiting', async () => {
  const gate = await gateTo();
  const node = openNode({ name: 'a', secret: SECRET, peers: [gate.address], joinTimeoutMs: 600_000 });
  await eventually(() => expect(node.address).toBeDefined());
  gate.target = node.address;
  await node.ready();

  expect([names(node), node.health()]).toEqual([['a online'], { status: 'ok', problems: [] }]);
  await eventually(() => expect(sockets()).toBe(0));
});
