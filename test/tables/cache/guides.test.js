import { Documents } from 'tablemesh/documents';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { settled, stopClock } from '../../support/cache-nodes.js';
import { blocksOf, compileBlocks } from '../../support/guide.js';
import { serve } from '../../support/http-server.js';
import { eventually, linked, openNode, SECRET } from '../../support/nodes.js';

afterEach(() => vi.unstubAllEnvs().unstubAllGlobals());

const blocksAbout = (topic) => ['guides', 'reference'].flatMap((folder) => blocksOf(`docs/${folder}/${topic}.md`));

/** Runs a block twice, as two nodes of one cluster, and gives the exports of each. */
async function runOnTwoNodes(run, text) {
  const runs = [];
  vi.stubEnv('TABLEMESH_SECRET', SECRET).stubEnv('TABLEMESH_LISTEN', '127.0.0.1:0');
  while (runs.length < 2) {
    vi.stubEnv('TABLEMESH_PEERS', runs[0]?.node.address);
    const exported = await run(text);
    onTestFinished(() => exported.node.close());
    await exported.node.ready();
    runs.push(exported);
  }
  vi.unstubAllEnvs();
  await linked(...runs.map(({ node }) => node));
  return runs;
}

test('the code of the caching guide type-checks, and does what the guide says', async () => {
  const blocks = blocksAbout('caching');
  expect(blocks).toHaveLength(3);
  const run = await compileBlocks(blocks);
  const pass = stopClock();

  vi.stubGlobal('User', { findById: async (id) => ({ toJSON: () => ({ id, since: new Date(0) }) }) });
  const [site] = await runOnTwoNodes(run, 'getUser');
  expect(await site.getUser('ann')).toEqual({ id: 'ann', since: '1970-01-01T00:00:00.000Z' });

  let dollar = 1;
  vi.stubGlobal('downloadRates', async () => ({ dollar: dollar++ }));
  const banks = await runOnTwoNodes(run, 'getRates');
  await banks[0].getRates('euro');
  await banks[0].node.flush();
  pass(60_000);
  expect(await banks[1].getRates('euro')).toEqual({ dollar: 1 });
  await eventually(() => expect(banks[0].node.cache('rates').get('euro')).toEqual({ dollar: 2 }));

  const [a, b] = await runOnTwoNodes(run, 'KeyvStore');
  await a.cache.wrap('greeting', () => 'hello');
  await a.node.flush();
  expect([await b.cache.wrap('greeting', () => 'again'), await b.keyv.get('greeting')]).toEqual(['hello', 'hello']);
});

test('the code of the counters guide type-checks, and does what the guide says', async () => {
  const blocks = blocksAbout('counters');
  expect(blocks).toHaveLength(3);
  const run = await compileBlocks(blocks);
  const { store, node } = await run('new Atomic');
  store.init({ windowMs: 60_000 });
  const hits = await Promise.all([store.increment('ann'), store.increment('ann')]);
  expect(hits.map(({ totalHits }) => totalHits)).toEqual([1, 2]);
  await node.close();
  stopClock();
  expect((await run("'views'")).totals).toEqual({ '/home': 11, '/search': 1 });

  const sites = await runOnTwoNodes(run, 'rateLimit(');
  const urls = await Promise.all(sites.map(({ app }) => serve(app.use((_, response) => response.end()))));
  const statuses = [];
  for (const [turn, path] of [...Array(6).fill('login'), 'home'].entries()) {
    statuses.push((await fetch(`${urls[turn % 2]}/${path}`)).status);
    await settled(...sites.map(({ node }) => node));
  }
  expect(statuses).toEqual([200, 200, 200, 200, 200, 429, 200]);
});

test('the code of the documents guide type-checks, and does what the guide says', async () => {
  const blocks = blocksAbout('documents');
  expect(blocks).toHaveLength(3);
  const run = await compileBlocks(blocks);

  const [a, b] = await runOnTwoNodes(run, 'addToCart');
  expect([a.addToCart('ann', 'pen'), b.addToCart('ann', 'ink')]).toEqual([['pen'], ['ink']]);
  await settled(a.node, b.node);
  expect(a.addToCart('ann', 'pad').sort()).toEqual(['ink', 'pad', 'pen']);

  const drafts = new Documents(openNode(), 'drafts');
  const shown = [];
  const show = (text = 'gone') => shown.push(text);
  (await run('function follow')).follow(drafts, 'letter', show, () => show());
  drafts.open('letter').getText('body').insert(0, 'Dear');
  drafts.delete('letter');
  expect(shown).toEqual(['', 'Dear', 'gone']);

  const { boards } = await run('yjs: Y');
  expect(boards.open('plan').getMap('columns').toJSON()).toEqual({ todo: ['write the docs'] });
});

test("the stores fit their frameworks' types, and rows keep theirs", async () => {
  await compileBlocks([
    `import type { Store } from 'express-rate-limit';
    import type { KeyvStoreAdapter } from 'keyv';
    import { createNode } from 'tablemesh';
    import { Documents } from 'tablemesh/documents';
    import { RateLimitStore } from 'tablemesh/express-rate-limit';
    import { KeyvStore } from 'tablemesh/keyv';
    import type { Doc } from 'yjs';

    const node = createNode();
    new KeyvStore({ node }) satisfies KeyvStoreAdapter;
    new RateLimitStore({ node }) satisfies Store;
    new Documents(node, 'carts').open(1) satisfies Doc;
    const pages = node.cache<{ title: string }, string>('pages');
    (await pages.fetch('a', async (key) => ({ title: key }))).title satisfies string;
    // @ts-expect-error: this loader may find nothing
    (await pages.fetch('a', () => undefined)).title;
    // @ts-expect-error: not a page
    await pages.fetch('a', () => 5);
    // @ts-expect-error: a store needs a node
    new KeyvStore({});
    // @ts-expect-error: its keys are strings
    new Documents<string>(node, 'carts').open(1);`,
  ]);
});
