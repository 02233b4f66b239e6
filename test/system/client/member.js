// A member in a process of its own, for a test to freeze or kill. Its options come as JSON.
import { createNode } from 'tablemesh';

const node = createNode(JSON.parse(process.argv[2]));
process.once('disconnect', () => process.exit());
process.once('SIGTERM', () => node.close().then(() => process.exit()));
process.on('message', () => {
  globalThis.gc();
  process.send(process.memoryUsage().heapUsed);
});
await node.ready();
process.send(node.address);
