// The application of manifest.yaml: a visit counter that every pod shares.
import { createServer } from 'node:http';
import { createNode } from 'tablemesh';

const node = createNode({ discovery: 'auto' });
const visits = node.counters('visits');
let joined = false;

const server = createServer((request, response) => {
  if (request.url !== '/ready') return response.end(`${visits.add('all', 1)} visits, counted on ${node.name}\n`);
  const health = node.health();
  // A pod that is alone because it cannot find or reach the others holds no rows, and must not replace one that does.
  // Once it has joined it stays in service, or a failing API server would take every pod out at once.
  const hasPeer = node.members().filter(({ status }) => status === 'online').length > 1;
  joined ||= health.status === 'ok' || (health.status === 'degraded' && hasPeer);
  response.writeHead(joined && health.status !== 'down' ? 200 : 503, { 'content-type': 'application/json' });
  response.end(JSON.stringify(health));
}).listen(3000);

// The last requests are answered first, and then their writes are handed to the other pods.
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, () => server.close(() => node.close().catch(console.error)));
}

await node.ready();
