// One process of the login app. Its name, secret, address and peers come from the TABLEMESH_ variables.
import { once } from 'node:events';
import express from 'express';
import session from 'express-session';
import { createNode } from 'tablemesh';
import { connect } from 'tablemesh/client';
import { SessionStore } from 'tablemesh/express-session';
import { homePage, loginPage } from './pages.js';

const options = {
  transport: undefined, // WebSockets. For NATS: (await import('tablemesh/nats')).natsTransport({ servers })
};
// With ROLE=client the process holds no session, and asks the members in TABLEMESH_PEERS.
const isClient = process.env.ROLE === 'client';
const node = isClient ? await connect() : createNode(options);
const name = isClient ? process.env.TABLEMESH_NAME : node.name;
// With REDIS_URL the app is moving over from Redis. STORE=redis runs it as it was before.
const { REDIS_URL, STORE } = process.env;
const oldStore = REDIS_URL ? await (await import('./redis.js')).connect(REDIS_URL) : undefined;
const store = STORE === 'redis' ? oldStore : new SessionStore({ node, fallback: oldStore });

const app = express();
app.use(express.urlencoded());
app.use(
  session({
    store,
    secret: process.env.COOKIE_SECRET,
    resave: false,
    saveUninitialized: false,
    cookie: { maxAge: 3_600_000, sameSite: 'lax' },
  }),
);

app.get('/', (request, response) => {
  const { user } = request.session;
  if (user === undefined) return response.status(401).send(loginPage(name));
  request.session.visits++;
  response.send(homePage(name, user, request.session.visits));
});

app.post('/login', (request, response, next) => {
  const { user, password } = request.body ?? {};
  // A real app checks a stored hash here.
  if (typeof user !== 'string' || user === '' || password !== 'tablemesh') {
    return response.status(401).send(loginPage(name));
  }
  request.session.regenerate((error) => {
    if (error) return next(error);
    Object.assign(request.session, { user, visits: 0 });
    response.redirect(303, '/');
  });
});

app.post('/logout', (request, response, next) => {
  // Also ends the login of a browser whose session has not reached this node.
  response.clearCookie('connect.sid');
  // Every node remembers each destroyed id, and a visitor with no session gets a new id with every request.
  if (request.session.user === undefined) return response.redirect(303, '/');
  request.session.destroy((error) => (error ? next(error) : response.redirect(303, '/')));
});

app.post('/logout-everywhere', async (request, response) => {
  const { user } = request.session;
  if (user !== undefined) await store.destroyWhere?.({ user }); // connect-redis has no such call
  response.redirect(303, '/');
});

if (!isClient) await node.ready();
const server = app.listen(Number(process.env.PORT ?? 0), '127.0.0.1');
await once(server, 'listening');

async function stop() {
  await new Promise((resolve) => server.close(resolve));
  await node.close();
  process.exit();
}
for (const event of ['SIGINT', 'SIGTERM', 'disconnect']) process.once(event, stop);

const { port } = server.address();
console.log(`${name} (pid ${process.pid}) serves http://127.0.0.1:${port}`);
process.send?.({ port, address: node.address });
