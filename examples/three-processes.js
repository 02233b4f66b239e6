import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createBalancer } from './balancer.js';

const secrets = { TABLEMESH_SECRET: randomBytes(24).toString('hex'), COOKIE_SECRET: randomBytes(24).toString('hex') };

/** Each process stops when its channel to this one closes. */
function start(app, name, peer) {
  const env = { ...secrets, ...process.env, PORT: '0', TABLEMESH_NAME: name, TABLEMESH_LISTEN: '127.0.0.1:0' };
  if (peer) env.TABLEMESH_PEERS = peer;
  return new Promise((resolve, reject) => {
    fork(app, { env })
      .once('message', resolve)
      .once('exit', () => reject(new Error(`${name} could not start.`)));
  });
}

/** Runs `app` as three processes behind a round-robin balancer, and gives its URL. */
export async function runThree(app) {
  const first = await start(app, 'web-1');
  const others = await Promise.all([start(app, 'web-2', first.address), start(app, 'web-3', first.address)]);
  const balancer = createBalancer([first, ...others].map(({ port }) => port));
  await once(balancer.listen(Number(process.env.PORT ?? 3000), '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${balancer.address().port}`;
}
