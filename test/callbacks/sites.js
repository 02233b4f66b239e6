// Each place where a user's code is called. A site gets a ready `node`, and has the package call `act` from there.

import { once } from 'node:events';
import { join } from 'node:path';
import { Atomic } from 'tablemesh/atomic';
import { Beacon } from 'tablemesh/beacon';
import { Config } from 'tablemesh/config';
import { Documents } from 'tablemesh/documents';
import { SessionStore } from 'tablemesh/express-session';
import { Services } from 'tablemesh/services';
import { Tasks } from 'tablemesh/tasks';

const untilAborted = ({ signal }) => signal.aborted || once(signal, 'abort');
const never = () => new Promise(() => {});

function filled(node, options) {
  const table = node.table('rows', options);
  for (let key = 0; key < 3; key++) table.set(key, { key });
  return table;
}

/** Enough rows that reading them back takes several steps. */
async function dumped({ node, folder }) {
  const table = node.table('rows');
  for (let key = 0; key < 100; key++) table.set(key, 'x'.repeat(20_000));
  await node.dump(join(folder, 'dump'));
  table.clear();
  return table;
}

/** `listen` gets the signal that `offer` has the package give out, and then abort. */
function abortListeners(what, offer) {
  const ways = {
    'an abort listener': (signal, act) => signal.addEventListener('abort', act),
    'an abort listener object': (signal, act) => signal.addEventListener('abort', { handleEvent: act }),
    onabort: (signal, act) => Object.assign(signal, { onabort: act }),
  };
  return Object.fromEntries(
    Object.entries(ways).map(([way, listen]) => [
      `${way} of ${what}`,
      (world) => offer(world, (signal) => void listen(signal, world.act)),
    ]),
  );
}

function taskEvent(name, run) {
  return ({ node, act, uses }) => uses(new Tasks(node)).on(name, act).singleton('job', run);
}

function serviceEvent(name) {
  return async ({ node, act, uses, signal }) => {
    let checks = 0;
    const health = () => checks++ === 0;
    const services = uses(new Services(node)).on(name, act);
    const unregister = await services.register('echo', Boolean, { health, healthIntervalMs: 1, signal });
    if (name === 'down') await unregister({ signal });
  };
}

function documentEvent(listen) {
  return async ({ node, act, peer }) => {
    listen(new Documents(node, 'notes').open('one'), act);
    const theirs = new Documents(await peer(), 'notes');
    theirs.open('one').getText().insert(0, 'hello');
    await node.catchUp();
    theirs.delete('one');
  };
}

export const SITES = {
  'a watcher of a local write': ({ node, act }) => node.table('rows').watch(act) && filled(node),
  'a watcher of a clear': ({ node, act }) => filled(node).watch(act) && node.table('rows').clear(),
  'a watcher of a drop': ({ node, act, signal }) => filled(node).watch(act) && node.drop('rows', { signal }),
  'a watcher of an expiry': ({ node, act }) => filled(node, { ttlMs: 200 }).watch(act) && node.table('rows').set(9, 9),
  'a watcher of a restore': async (world) => {
    (await dumped(world)).watch(world.act);
    await world.node.restore(join(world.folder, 'dump'), { signal: world.signal, mode: 'replace' });
  },
  'a watcher during a dump': async (world) => {
    const table = await dumped(world);
    table.watch(world.act);
    const dump = world.node.dump(join(world.folder, 'second'), { signal: world.signal });
    await Promise.all([dump, (async () => table.set(1, 1))()]);
  },
  'an update function': ({ node, act }) => filled(node).update(1, act),
  'an edit function': ({ node, act }) => filled(node).edit(1, act),
  'a select predicate': ({ node, act }) => filled(node, { ordered: true }).select(act),
  'a forEach function': ({ node, act }) => filled(node).forEach(act),
  'a close listener': ({ node, act, signal }) => node.on('close', act).close({ signal }),
  'a local subscriber': ({ node, act }) => node.channels.subscribe('news', act) && node.channels.publish('news', 1),
  'a local handler': ({ node, act, signal }) =>
    node.channels.handle('ask', act) && node.channels.request(node.name, 'ask', 1, { signal }),
  'a loader': ({ node, act, signal }) => node.cache('pages').fetch(1, act, { signal }),
  'a loader of a stale row': async ({ node, act }) => {
    const cache = node.cache('pages', { ttlMs: 1, staleMs: 600_000 }).set(1, 'old');
    while (cache.has(1)) await new Promise(setImmediate);
    await cache.fetch(1, act);
  },
  ...abortListeners('a loader', ({ node }, listen) =>
    node.cache('pages').fetch(1, (_, { signal }) => listen(signal) ?? never(), { timeoutMs: 1 }),
  ),
  'a task': ({ node, act, uses }) => uses(new Tasks(node)).partitioned('job', 3, act),
  'a start listener': taskEvent('start', untilAborted),
  'a stop listener': taskEvent('stop', Boolean),
  'a failure listener': taskEvent('failure', () => Promise.reject(new Error('It failed.'))),
  "a watcher of the tasks' table": ({ node, act, uses }) => {
    const tasks = uses(new Tasks(node));
    const stop = tasks.table.watch(() => stop() ?? act());
    tasks.singleton('job', untilAborted);
  },
  ...abortListeners('a task', async ({ node, uses, signal }, listen) => {
    const tasks = uses(new Tasks(node));
    const stop = tasks.singleton('job', (context) => listen(context.signal) ?? untilAborted(context));
    await once(tasks, 'start');
    await stop({ signal });
  }),
  'the function of an atomic update': ({ node, act, uses, signal }) =>
    uses(new Atomic(node)).update(filled(node), 1, act, { signal }),
  'the function of a lock': ({ node, act, uses, signal }) => uses(new Atomic(node)).lock('report', act, { signal }),
  'a watcher of an atomic write': ({ node, act, uses, signal }) =>
    node.table('rows').watch(act) && uses(new Atomic(node)).increment(node.table('rows'), 1, 1, { signal }),
  ...abortListeners('a lock', ({ node, uses, signal }, listen) =>
    uses(new Atomic(node)).lock('report', (context) => void listen(context.signal), { signal }),
  ),
  'a service': async ({ node, act, uses, signal }) => {
    const services = uses(new Services(node));
    await services.register('echo', act);
    services.cast('echo');
    await services.call('echo', 1, { signal });
  },
  'an up listener': serviceEvent('up'),
  'a health listener': serviceEvent('health'),
  'a down listener': serviceEvent('down'),
  'a health check': ({ node, act, uses, signal }) =>
    uses(new Services(node)).register('echo', Boolean, { health: act, healthIntervalMs: 1, signal }),
  ...abortListeners('a health check', ({ node, uses, signal }, listen) => {
    const health = (context) => listen(context.signal) ?? never();
    return uses(new Services(node)).register('echo', Boolean, { health, healthTimeoutMs: 1, signal });
  }),
  'a beacon listener': ({ node, act, uses, signal }) =>
    uses(new Beacon(node)).on('change', act).register({ resource: 'web' }, { signal }),
  'a validator': ({ node, act, uses, signal }) => uses(new Config(node, { validate: act })).set('a.b', 1, { signal }),
  'a config watcher': async ({ node, act, uses, signal }) => {
    const config = uses(new Config(node));
    await config.set('a.b', 1);
    config.watch('a', act);
    await config.set('a', 2, { signal });
  },
  'a getter of a session pattern': async ({ node, act }) => {
    const store = new SessionStore({ node });
    await store.set('id', { cookie: {}, user: 'ann' });
    await store.destroyWhere(Object.defineProperty({}, 'user', { get: act, enumerable: true }));
  },
  'the logger of a failing watcher': ({ node, act, logs }) => {
    logs(act);
    node.table('rows').watch(() => JSON.parse('{'));
    filled(node);
  },
};

/** Their node listens, and `peer()` starts another. */
export const CLUSTER_SITES = {
  "a watcher of a peer's write": async ({ node, act, peer, signal }) => {
    node.table('rows').watch(act);
    filled(await peer());
    await node.catchUp({ signal });
  },
  'a conflict listener': async ({ node, act, peer }) => {
    const other = await peer();
    node.table('rows').on('conflict', act).set(1, 'ours');
    // So that the peer's write is the later.
    for (const from = Date.now(); Date.now() < from + 2; );
    other.table('rows').set(1, 'theirs');
  },
  'a nodeup listener': ({ node, act, peer }) => node.on('nodeup', act) && peer(),
  'a nodedown listener': async ({ node, act, peer }) => node.on('nodedown', act) && (await peer()).close(),
  'a subscriber': async ({ node, act, peer }) =>
    node.channels.subscribe('news', act) && (await peer()).channels.publish('news', 1),
  'a handler': async ({ node, act, peer, signal }) =>
    node.channels.handle('ask', act) && (await peer()).channels.request(node.name, 'ask', 1, { signal }),
  'a shared loader': async ({ node, act, peer, signal }) => {
    const other = await peer();
    await Promise.all([node, other].map((one) => one.cache('pages').fetch(1, act, { signal })));
  },
  "a peer's validator": async ({ node, act, uses, peer, signal }) => {
    uses(new Config(node, { validate: act }));
    await new Config(await peer()).set('a', 1, { signal });
  },
  'a listener for updates of a document': documentEvent((doc, act) => doc.on('update', act)),
  'a listener for the end of a document': documentEvent((doc, act) => doc.on('destroy', act)),
  'an observer of a document': documentEvent((doc, act) => doc.getText().observe(act)),
  'the logger of a link': async ({ act, logs, peer }) => logs(act) && (await peer()).close(),
  "a strategy's search": ({ act, open, signal }) => open({ discovery: { name: 'own', search: act } }).ready({ signal }),
  "a strategy's leave": async ({ act, open, signal }) => {
    const node = open({ discovery: { name: 'own', complete: true, search: () => [], leave: act } });
    await node.ready();
    await node.close({ signal });
  },
  ...abortListeners('a strategy', async ({ open, signal }, listen) => {
    const node = open({
      discovery: { name: 'own', complete: true, search: (context) => listen(context.signal) ?? [] },
    });
    await node.ready();
    await node.close({ signal });
  }),
  ...abortListeners("a strategy's leave", async ({ open, signal }, listen) => {
    const leave = (context) => listen(context.signal);
    const node = open({ discovery: { name: 'own', complete: true, search: () => [], leave } });
    await node.ready();
    await node.close({ signal });
  }),
};
