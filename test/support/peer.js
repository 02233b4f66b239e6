// A node in a process of its own, for a test to freeze or kill. Its options come as JSON.
import { createNode } from 'tablemesh';

const node = createNode(JSON.parse(process.argv[2]));
process.once('disconnect', () => process.exit());
await node.ready();
process.send(node.id);
