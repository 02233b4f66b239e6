import { once } from 'node:events';
import { createServer } from 'node:http';
import { SessionStore } from 'tablemesh/express-session';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { blocksOf, compileBlocks } from '../../support/guide.js';
import { linked, openNode, SECRET } from '../../support/nodes.js';
import { Browser } from './browser.js';

function count(session) {
  session.visits = (session.visits ?? 0) + 1;
  return String(session.visits);
}

/** Each adds a route to the guide's app, and gives its request listener. */
const LISTENERS = {
  'express()': (app) => app.get('/', (request, response) => response.send(count(request.session))),
  'Fastify()': async (app) => (await app.get('/', async (request) => count(request.session)).ready()).routing,
  'new Koa': (app) =>
    app.use((context) => context.path === '/' && Object.assign(context, { body: count(context.session) })).callback(),
};

afterEach(() => vi.unstubAllEnvs().unstubAllGlobals());

test('the code of the guide type-checks, and does what the guide says', async () => {
  const blocks = ['guides/sessions', 'guides/sessions-from-redis', 'reference/sessions'].flatMap((page) =>
    blocksOf(`docs/${page}.md`),
  );
  expect(blocks).toHaveLength(5);
  const run = await compileBlocks(blocks);
  vi.stubEnv('COOKIE_SECRET', 'a secret that is long enough for each of the three');
  vi.stubEnv('TABLEMESH_SECRET', SECRET).stubEnv('TABLEMESH_LISTEN', '127.0.0.1:0');

  for (const [text, listenerOf] of Object.entries(LISTENERS)) {
    const nodes = [];
    const urls = [];
    while (nodes.length < 2) {
      vi.stubEnv('TABLEMESH_PEERS', nodes[0]?.address);
      const { app, node } = await run(text);
      onTestFinished(() => node.close());
      const server = createServer(await listenerOf(app)).listen(0, '127.0.0.1');
      onTestFinished(() => server.close().closeAllConnections());
      await Promise.all([once(server, 'listening'), node.ready()]);
      nodes.push(node);
      urls.push(`http://127.0.0.1:${server.address().port}`);
    }
    await linked(...nodes);
    await (await fetch(`${urls[0]}/health`)).text();
    expect(nodes[0].tables().filter(({ size }) => size > 0)).toEqual([]);
    const browser = new Browser();
    expect((await browser.send(urls[0])).text).toBe('1');
    await nodes[0].close();
    expect((await browser.send(urls[1])).text).toBe('2');
  }

  vi.unstubAllEnvs();
  const store = new SessionStore({ node: openNode() });
  await store.set('ann', { userId: 7 });
  await store.set('bob', { userId: 8, team: { id: 3, role: 'owner' } });
  await store.set('cyd', { userId: 9, team: { id: 4, role: 'owner' } });
  await store.set('dee', { passport: { user: 7 } });
  vi.stubGlobal('store', store);
  await run('destroyWhere');
  expect(await store.ids()).toEqual(['cyd']);
});
