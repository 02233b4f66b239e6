import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createBalancer } from './balancer.js';

export const secrets = {
  TABLEMESH_SECRET: randomBytes(24).toString('hex'),
  COOKIE_SECRET: randomBytes(24).toString('hex'),
};

/** Each process stops when its channel to this one closes. */
function start(app, name, variables) {
  const env = {
    ...secrets,
    ...process.env,
    PORT: '0',
    TABLEMESH_NAME: name,
    TABLEMESH_LISTEN: '127.0.0.1:0',
    ...variables,
  };
  return new Promise((resolve, reject) => {
    fork(app, { env })
      .once('message', resolve)
      .once('exit', () => reject(new Error(`${name} could not start.`)));
  });
}

/** Runs `app` as three processes behind a round-robin balancer, and gives its URL. */
export async function runThree(app, variables) {
  const first = await start(app, 'web-1', variables);
  const others = await Promise.all(
    ['web-2', 'web-3'].map((name) => start(app, name, variables ?? { TABLEMESH_PEERS: first.address })),
  );
  const balancer = createBalancer([first, ...others].map(({ port }) => port));
  await once(balancer.listen(Number(process.env.PORT ?? 3000), '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${balancer.address().port}`;
}
