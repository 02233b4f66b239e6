// One process of the chat. Its name, secret, address and peers come from the TABLEMESH_ variables.
import { once } from 'node:events';
import { join } from 'node:path';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';
import { Server } from 'socket.io';
import { createNode } from 'tablemesh';
import { RateLimitStore } from 'tablemesh/express-rate-limit';
import { SessionStore } from 'tablemesh/express-session';
import { createAdapter } from 'tablemesh/socket.io';

const isText = (value, most) => typeof value === 'string' && value.trim() !== '' && value.length <= most;

const node = createNode();
await node.ready();
const sessions = session({
  store: new SessionStore({ node }),
  secret: process.env.COOKIE_SECRET,
  resave: false,
  saveUninitialized: false,
  cookie: { maxAge: 3_600_000, sameSite: 'strict' },
});
const tenLogins = rateLimit({
  store: new RateLimitStore({ node }),
  windowMs: 60_000,
  limit: 10,
});

const app = express();
app.use(express.static(join(import.meta.dirname, 'public')), express.urlencoded(), sessions);

// A real app checks a password here.
app.post('/login', tenLogins, (request, response, next) => {
  const { user } = request.body ?? {};
  if (!isText(user, 30)) return response.status(400).send('A name has 1 to 30 characters.');
  request.session.regenerate((error) => {
    if (error) return next(error);
    request.session.user = user;
    response.redirect(303, '/');
  });
});

app.post('/logout', (request, response, next) => {
  if (request.session.user === undefined) return response.redirect(303, '/');
  io.in(`session ${request.session.id}`).disconnectSockets(true);
  request.session.destroy((error) => (error ? next(error) : response.redirect(303, '/')));
});

const server = app.listen(Number(process.env.PORT ?? 0), '127.0.0.1');
// With WebSockets alone, the balancer needs no sticky sessions.
const io = new Server(server, { adapter: createAdapter({ node }), transports: ['websocket'] });
io.engine.use(sessions);
io.use(({ request, handshake }, next) => {
  if (request.session.user === undefined) next(new Error('Log in first.'));
  else next(isText(handshake.auth.room, 30) ? undefined : new Error('A room has 1 to 30 characters.'));
});
io.on('connection', (socket) => {
  const { id, user } = socket.request.session;
  const room = `room ${socket.handshake.auth.room}`;
  socket.data.user = user;
  socket.join([room, `session ${id}`]);
  socket.on('say', (text) => isText(text, 1000) && io.to(room).emit('said', { user, text, via: node.name }));
  io.in(room)
    .fetchSockets()
    .catch(() => [socket])
    .then((present) => socket.emit('welcome', { server: node.name, users: present.map(({ data }) => data.user) }));
});

async function stop() {
  await io.close();
  await node.close();
  process.exit();
}
for (const event of ['SIGINT', 'SIGTERM', 'disconnect']) process.once(event, stop);

await once(server, 'listening');
const { port } = server.address();
console.log(`${node.name} (pid ${process.pid}) serves http://127.0.0.1:${port}`);
process.send?.({ port, address: node.address });
