import { promisify } from 'node:util';
import fastifyCookie from '@fastify/cookie';
import fastifySession from '@fastify/session';
import express from 'express';
import expressSession from 'express-session';
import Fastify from 'fastify';
import Koa from 'koa';
import koaSession from 'koa-session';
import { SessionStore as ExpressStore } from 'tablemesh/express-session';
import { SessionStore as FastifyStore } from 'tablemesh/fastify-session';
import { SessionStore as KoaStore } from 'tablemesh/koa-session';

const secret = 'a secret that is long enough for each of the three';

/** Each makes a request listener. `handle(url, visit)` gives the reply, and `visit` is the same in all three. */
export const LISTENERS = {
  express(store, handle, errors, { maxAge, ...options }) {
    const app = express();
    const cookie = { maxAge };
    app.use(expressSession({ store, secret, cookie, resave: false, saveUninitialized: false, ...options }));
    app.use(async (request, response) => {
      const call = (name) => () => promisify(request.session[name]).call(request.session);
      const { location, body } = await handle(request.url, {
        request,
        session: () => request.session,
        id: () => request.sessionID,
        logOut: call('destroy'),
        regenerate: call('regenerate'),
        save: call('save'),
        setMaxAge: (ms) => Object.assign(request.session.cookie, { maxAge: ms }),
      });
      if (location) response.redirect(location);
      else response.json(body);
    });
    app.use((error, _request, response, _next) => {
      errors.push(error);
      if (!response.headersSent) response.status(500).json({});
    });
    return app;
  },

  async fastify(store, handle, errors, { maxAge, ...options }) {
    const app = Fastify();
    app.register(fastifyCookie);
    const cookie = { maxAge, secure: false };
    app.register(fastifySession, { store, secret, cookie, saveUninitialized: false, ...options });
    app.addHook('onError', async (_request, _reply, error) => void errors.push(error));
    app.get('/*', async (request, reply) => {
      const { location, body } = await handle(request.url, {
        request,
        session: () => request.session,
        id: () => request.session?.sessionId,
        logOut: () => request.session.destroy(),
        regenerate: () => request.session.regenerate(),
        save: () => request.session.save(),
        setMaxAge: (ms) => request.session.options({ maxAge: ms }),
      });
      return location ? reply.redirect(location) : body;
    });
    await app.ready();
    return app.routing;
  },

  koa(store, handle, errors, { maxAge = 'session', ...options }) {
    const app = new Koa({ keys: [secret] });
    app.on('error', (error) => errors.push(error));
    app.use(koaSession({ store, maxAge, rolling: true, ...options }, app));
    app.use(async (context) => {
      const { location, body } = await handle(context.url, {
        session: () => context.session,
        id: () => context.session?.externalKey,
        logOut: () => Object.assign(context, { session: null }),
        regenerate: () => context.session.regenerate(),
        save: () => context.session.save(),
        setMaxAge: (ms) => Object.assign(context.session, { maxAge: ms }),
      });
      if (location) context.redirect(location);
      else context.body = body;
    });
    return app.callback();
  },
};

export const STORES = { express: ExpressStore, fastify: FastifyStore, koa: KoaStore };
export const FRAMEWORKS = Object.keys(STORES);

/** What the app put in the session, without what the framework did. */
export function dataOf(session) {
  const own = ([name]) => name !== 'cookie' && name !== 'isNew' && !name.startsWith('_');
  return Object.fromEntries(Object.entries(session ?? {}).filter(own));
}
