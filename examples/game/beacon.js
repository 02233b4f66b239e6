// The fixed address that the other servers join through. Once they have, they no longer need it.
import { Beacon } from 'tablemesh/beacon';
import { BEACON_ADDRESS, startNode } from './server.js';

const node = startNode('beacon', { listen: BEACON_ADDRESS });
new Beacon(node).on('change', (nodes) =>
  console.log(nodes.map(({ node: name, status }) => `${name} ${status}`).join(', ')),
);
await node.ready();
console.log(`${node.name} listens at ${node.address}`);
