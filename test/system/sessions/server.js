// An app of each framework, whose URL says what a request does. Run as a process, it serves them on default stores.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { createNode } from 'tablemesh';
import { dataOf, FRAMEWORKS, LISTENERS, STORES } from '../../integrations/sessions/listeners.js';

const ACTIONS = {
  read() {},
  set: ({ session }, field, value) => Object.assign(session(), { [field]: value }),
  remove: ({ session }, field) => delete session()[field],
  count: ({ session }) => Object.assign(session(), { visits: (session().visits ?? 0) + 1 }),
  login: (visit, user) => visit.regenerate().then(() => Object.assign(visit.session(), { user, admin: true })),
  logout: ({ logOut }) => logOut(),
};

async function handle(url, visit) {
  const [name, ...values] = url.slice(1).split('/');
  await ACTIONS[name](visit, ...values);
  return { body: dataOf(visit.session()) };
}

/** Resolves to the servers, and the URL of each by its framework. */
export async function serve(storeOf) {
  const [servers, urls] = [[], {}];
  for (const framework of FRAMEWORKS) {
    const listener = await LISTENERS[framework](
      storeOf(framework),
      handle,
      { push: console.error },
      { maxAge: 3_600_000 },
    );
    const server = createServer(listener).listen(0, '127.0.0.1');
    await once(server, 'listening');
    servers.push(server);
    urls[framework] = `http://127.0.0.1:${server.address().port}`;
  }
  return { servers, urls };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const logger = { debug() {}, info() {}, warn() {}, error: console.error };
  const node = createNode({ ...JSON.parse(process.argv[2]), logger });
  process.once('disconnect', () => process.exit());
  process.on('message', async (order) => {
    if (order === 'ready') return node.ready().then(() => process.send(node.members()));
    if (order === 'close') await node.close();
    process.exit();
  });
  process.send((await serve((name) => new STORES[name]({ node, name }))).urls);
}
