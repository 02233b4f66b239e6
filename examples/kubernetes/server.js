// The application of manifest.yaml: a visit counter that every pod shares.
import { createServer } from 'node:http';
import { createNode } from 'tablemesh';

const node = createNode({ discovery: 'auto' });
const visits = node.counters('visits');

const server = createServer((request, response) => {
  if (request.url !== '/ready') return response.end(`${visits.add('all', 1)} visits, counted on ${node.name}\n`);
  // 'degraded' still serves. Failing the probe for it would take every pod out when one peer or the API server fails.
  const health = node.health();
  response.writeHead(health.status === 'down' ? 503 : 200, { 'content-type': 'application/json' });
  response.end(JSON.stringify(health));
}).listen(3000);

// The last requests are answered first, and then their writes are handed to the other pods.
process.once('SIGTERM', () => server.close(() => node.close()));

await node.ready();
