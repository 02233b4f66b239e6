import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';
import { openClient } from '../../support/clients.js';
import { engineOf } from '../../support/inside.js';
import { dataOf, FRAMEWORKS, LISTENERS, STORES } from './listeners.js';

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;

export { dataOf, FRAMEWORKS, STORES };

/** A file that sets `throughClients` runs its tests with each app as a client of its node, if that listens. */
export const layout = { throughClients: false };

/**
 * A real app of `framework` on `node`, whose requests run what the test gives them. The waits are long unless
 * `options.store` says otherwise, so that a slow machine does not cut one short. `instead` is
 * another store to use. Other options go to the framework.
 */
export async function startApp(framework, node, { store: storeOptions, instead, ...options } = {}) {
  const given = layout.throughClients && node?.address ? await openClient(node) : node;
  const store =
    instead ?? new STORES[framework]({ node: given, saveWaitMs: 20_000, missWaitMs: 20_000, ...storeOptions });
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
