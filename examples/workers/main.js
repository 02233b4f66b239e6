// Three node:cluster workers share a table, with no port, address or secret to choose.
// Run it with: node examples/workers/main.js
import cluster from 'node:cluster';
import { createNode } from 'tablemesh';

const WORKERS = 3;

if (cluster.isPrimary) {
  let done = 0;
  for (let started = 0; started < WORKERS; started++) cluster.fork();
  cluster.on('message', () => {
    if (++done === WORKERS) for (const worker of Object.values(cluster.workers)) worker.send('stop');
  });
  cluster.on('exit', (_, code) => {
    if (code !== 0) process.exit(1);
  });
} else {
  const node = createNode({ cluster: 'workers', discovery: 'auto' });
  const stop = () => node.close().then(() => cluster.worker.disconnect());
  // PM2 and Ctrl-C send SIGINT. A node that ends without closing leaves the others degraded.
  process.once('SIGINT', stop).once('SIGTERM', stop);
  await node.ready();

  const greetings = node.table('greetings');
  greetings.set(cluster.worker.id, `hello from worker ${cluster.worker.id}`);
  await new Promise((resolve) => {
    const check = () => greetings.size >= WORKERS && resolve();
    greetings.watch(check);
    check();
  });
  console.log(`worker ${cluster.worker.id} reads: ${[...greetings.values()].sort().join(', ')}`);

  // The rows live only in the workers, so each stays until all have read them.
  process.send('done');
  process.once('message', stop);
}
