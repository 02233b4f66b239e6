// An Express application, with its sessions in Redis if it is given a server, and else in tablemesh.

import { once } from 'node:events';
import { promisify } from 'node:util';
import express from 'express';
import session from 'express-session';
import { until } from '../../dist/cli/bench/measure.js';
import { HOST } from '../harness/servers.js';
import { rowAt } from './rows.js';

let store;
let node;

export async function open({ secret, redis, peers }) {
  if (redis) {
    const [{ createClient }, { RedisStore }] = await Promise.all([import('redis'), import('connect-redis')]);
    store = new RedisStore({ client: await createClient({ url: `redis://${redis}`, password: secret }).connect() });
  } else {
    const [{ createNode }, { SessionStore }] = await Promise.all([
      import('tablemesh'),
      import('tablemesh/express-session'),
    ]);
    node = createNode({ secret, listen: `${HOST}:0`, peers });
    store = new SessionStore({ node });
    await node.ready();
  }
}

export function address() {
  return node.address;
}

export async function serve({ secret }) {
  const app = express();
  const answer = ({ session: { userId, views } }, response) => response.send(`<${userId} ${views}>`);
  app.use(session({ store, secret, resave: false, saveUninitialized: false, cookie: { maxAge: 3_600_000 } }));
  app.get('/login/:index', (request, response) => {
    Object.assign(request.session, rowAt(Number(request.params.index)), { views: 0 });
    answer(request, response);
  });
  app.get('/read', answer);
  app.get('/write', (request, response) => {
    request.session.views++;
    answer(request, response);
  });
  // Express would only log a store's error and drop the connection.
  app.use((error, _request, _response, _next) => {
    console.error(error);
    process.exit(1);
  });
  const server = app.listen(0, HOST);
  server.keepAliveTimeout = 0;
  await once(server, 'listening');
  return server.address().port;
}

/** Neither store makes every request wait for the replicas, so the last writes may still be on their way. */
export async function check({ sessions }) {
  const get = promisify(store.get.bind(store));
  for (const { id, userId, views } of sessions) {
    await until(`the session of user ${userId} to reach a replica`, async () => {
      const held = await get(id);
      return held?.userId === userId && held.views === views;
    });
  }
}
