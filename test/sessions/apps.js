import { once } from 'node:events';
import { createServer } from 'node:http';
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
import { onTestFinished } from 'vitest';
import { engineOf } from '../support/inside.js';

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
const secret = 'a secret that is long enough for each of the three';

/** Each makes a request listener. `handle(url, visit)` gives the reply, and `visit` is the same in all three. */
const LISTENERS = {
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

/**
 * A real app of `framework` on `node`, whose requests run what the test gives them. The waits are long unless
 * `options.store` says otherwise, so that a slow machine does not cut one short. `instead` is
 * another store to use. Other options go to the framework.
 */
export async function startApp(framework, node, { store: storeOptions, instead, ...options } = {}) {
  const store = instead ?? new STORES[framework]({ node, saveWaitMs: 20_000, missWaitMs: 20_000, ...storeOptions });
  const actions = [];
  const errors = [];
  const handle = async (url, visit) => {
    const result = await actions[Number(url.slice(1))]?.(visit);
    return { location: result?.redirectTo, body: dataOf(visit.session()) };
  };
  const server = createServer(await LISTENERS[framework](store, handle, errors, { maxAge: HOUR, ...options }));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}`;

  const urlOf = (action) => `${url}/${actions.push(action) - 1}`;
  const send = (browser, action) => browser.send(urlOf(action));
  /** Resolves to the session's data as the request, or the one that it redirected to, left it. */
  const run = async (browser, action) => {
    const { status, text } = await send(browser, action);
    if (status !== 200) throw errors.at(-1) ?? new Error(text);
    return JSON.parse(text);
  };
  return {
    framework,
    node,
    store,
    errors,
    url: `${url}/read`,
    urlOf,
    send,
    run,
    read: (browser) => run(browser),
    set: (browser, fields) => run(browser, ({ session }) => Object.assign(session(), fields)),
    logOut: (browser) => run(browser.copy(), ({ logOut }) => logOut()),
    /** Resolves once a request has loaded its session, to a function that lets it go on to `action` and end. */
    async begin(browser) {
      let resume;
      let ended;
      await new Promise((loaded, failed) => {
        ended = run(browser.copy(), async (visit) => {
          const action = await new Promise((resolve) => {
            resume = resolve;
            loaded();
          });
          await action?.(visit);
        });
        ended.catch(failed);
      });
      return (action) => {
        resume(action);
        return ended;
      };
    },
  };
}

export function startApps(framework, nodes, options) {
  return Promise.all(nodes.map((node) => startApp(framework, node, options)));
}

/** An action that sets these fields. */
export function setting(fields) {
  return ({ session }) => Object.assign(session(), fields);
}

/** Returns a function that moves `clock.now` forward, for every node and framework, until the test ends. */
export function movableClock(clock = Date) {
  const { now } = clock;
  let aheadMs = 0;
  clock.now = () => now.call(clock) + aheadMs;
  onTestFinished(() => {
    clock.now = now;
  });
  return (ms) => {
    aheadMs += ms;
  };
}

export function sessionStats(node) {
  return node.stats().tables.find(({ name }) => name === 'tablemesh:sessions');
}

/** Heals the network, and waits until every node holds what the others do. */
export async function settle(network) {
  await network.heal();
  await Promise.all(network.nodes.map((node) => node.catchUp()));
}

/** Frees what is due now, without waiting for the sweeper's timer. */
export function sweep(node) {
  for (const store of engineOf(node).replica.stores()) while (store.sweep());
}
