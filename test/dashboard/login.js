import express from 'express';
import session from 'express-session';
import { dashboard } from 'tablemesh/dashboard';
import { SessionStore } from 'tablemesh/express-session';
import { serve } from '../support/http-server.js';
import { SECRET } from '../support/nodes.js';

/** An app with the dashboard at /admin, behind a login, and at /open behind none. Gives its URL. */
export function serveWithLogin(node) {
  const app = express();
  app.use(session({ store: new SessionStore({ node }), secret: SECRET, resave: false, saveUninitialized: false }));
  app.get('/login', (request, response) => {
    request.session.user = 'ann';
    response.json({});
  });
  app.get('/logout', (request, response) => request.session.destroy(() => response.json({})));
  const login = (request, response, next) => (request.session.user ? next() : response.status(401).json({}));
  return serve(app.use('/admin', login, dashboard({ node })).use('/open', dashboard({ node })));
}
