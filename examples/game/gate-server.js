// Where players connect: POST /login?player=ann
import { createServer } from 'node:http';
import { Services } from 'tablemesh/services';
import { joinAs } from './server.js';

const { node, ask } = await joinAs('gate_server', { requirements: ['gate_manager'] });
const services = new Services(node);

async function answer({ method, url }) {
  const { pathname, searchParams } = new URL(url, 'http://gate');
  const player = searchParams.get('player');
  if (method !== 'POST' || pathname !== '/login' || !player) return [400, { error: 'Send POST /login?player=NAME' }];
  const admission = await ask('gate_manager', { player });
  // One player's logins go to one data service, so they are counted one after the other.
  const profile = await services.call('login', { player }, { key: player });
  return [200, { ...profile, ...admission }];
}

const http = createServer(async (request, response) => {
  const [status, body] = await answer(request).catch((error) => [503, { error: error.message }]);
  response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(body)}\n`);
});
http.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () =>
  console.log(`${node.name} takes players at http://127.0.0.1:${http.address().port}`),
);
node.on('close', () => http.close());
