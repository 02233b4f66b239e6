import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { createCacheHandler, createUseCacheHandler } from 'tablemesh/next';
import { afterEach, expect, test, vi } from 'vitest';
import { settled, stopClock } from '../../support/cache-nodes.js';
import { eventually, openNode, recordingLogger, scratchFolder, startCluster } from '../../support/nodes.js';

afterEach(() => vi.unstubAllEnvs());

const now = () => performance.timeOrigin + performance.now();
const entry = (body, fields) => ({
  value: new Blob([body]).stream(),
  tags: ['posts'],
  timestamp: now(),
  stale: 1,
  revalidate: 60,
  expire: 3600,
  ...fields,
});
const page = (html) => ({
  kind: 'APP_PAGE',
  html,
  rscData: Buffer.from(html),
  headers: { 'x-next-cache-tags': 'a,posts' },
});
const data = { kind: 'FETCH', data: { body: 'rows' }, revalidate: 60 };

/** Once a stamp that is made now is past those made so far, and still is with a millisecond taken off. */
function later() {
  const from = Date.now();
  return eventually(() => expect(Date.now()).toBeGreaterThan(from + 2));
}

function handlerOf(node, build) {
  const serverDistDir = join(scratchFolder(), 'server');
  mkdirSync(serverDistDir);
  writeFileSync(join(serverDistDir, '../BUILD_ID'), build);
  const Handler = createCacheHandler({ node: () => node });
  return () => new Handler({ serverDistDir });
}

test("'use cache': a get waits for a pending set, and each has a stream of its own", async () => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => createUseCacheHandler({ node: () => node }));
  const key = 'k'.repeat(10_000);
  let finish;
  const setting = a.set(key, new Promise((resolve) => (finish = resolve)));
  const reads = [a.get(key, []), a.get(key, [])];
  const made = entry('body');
  finish(made);
  expect(await Promise.all(reads.map(async (read) => text((await read).value)))).toEqual(['body', 'body']);
  await setting;
  await settled(...nodes);
  const read = await b.get(key, []);
  expect(read).toMatchObject({ tags: ['posts'], stale: 1, revalidate: 60, expire: 3600 });
  expect(Math.abs(read.timestamp - made.timestamp)).toBeLessThan(1000);
});

test("'use cache': a failed, dynamic or oversized entry is not kept, and breaks no later get", async () => {
  const logger = recordingLogger();
  const node = openNode({ logger });
  const handler = createUseCacheHandler({ node: () => node });
  const broken = new ReadableStream({ pull: (controller) => controller.error(new Error('broken')) });
  const made = [entry('', { value: broken }), entry('dynamic', { expire: 0 }), entry(Buffer.alloc(17 << 20))];
  for (const pending of [Promise.reject(new Error('failed')), ...made]) {
    await handler.set('k', pending);
    expect(await handler.get('k', [])).toBeUndefined();
  }
  expect(JSON.stringify(logger.lines)).toContain('Could not cache');
});

test("'use cache': tags and soft tags end an entry, one that was being made too, and 'max' makes it stale", async () => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => createUseCacheHandler({ node: () => node }));
  for (const [tag, durations, revalidate] of [
    ['posts', undefined, undefined],
    ['_N_T_/blog', undefined, undefined],
    ['posts', { expire: 0 }, undefined],
    ['posts', { expire: 3600 }, -1],
    ['posts', { expire: 31_536_000 }, -1],
    ['other', undefined, 60],
  ]) {
    await later();
    await a.set('done', entry('done'));
    const begun = entry('begun');
    await later();
    await b.updateTags([tag], durations);
    await settled(...nodes);
    await a.set('begun', begun);
    for (const key of ['done', 'begun']) expect((await a.get(key, ['_N_T_/blog']))?.revalidate, tag).toBe(revalidate);
  }
});

test("'use cache': a revalidation with a short expire serves stale entries until that is over", async () => {
  const node = openNode();
  const handler = createUseCacheHandler({ node: () => node });
  await handler.set('k', entry('old'));
  const pass = stopClock();
  await handler.updateTags(['posts'], { expire: 60 });
  pass(59_000);
  expect((await handler.get('k', []))?.revalidate).toBe(-1);
  pass(2000);
  expect(await handler.get('k', [])).toBeUndefined();
});

test('an awaited set or revalidation is found on another node', async () => {
  const nodes = await startCluster(2);
  const [a, b] = nodes.map((node) => createUseCacheHandler({ node: () => node }));
  const [pagesOfA, pagesOfB] = nodes.map((node) => handlerOf(node, 'build'));
  for (let round = 0; round < 20; round++) {
    const key = `/${round}`;
    const tags = [`tag ${round}`];
    await a.set(key, entry('body', { tags }));
    expect(await b.get(key, [])).toBeDefined();
    await pagesOfA().set(key, page('html'), { tags });
    expect(await pagesOfB().get(key, { kind: 'APP_PAGE' })).not.toBeNull();
    await b.updateTags(tags);
    expect(await a.get(key, [])).toBeUndefined();
    await pagesOfB().revalidateTag(tags);
    expect(await pagesOfA().get(key, { kind: 'APP_PAGE' })).toBeNull();
  }
});

test('two builds have their own pages, and share data and revalidations', async () => {
  const nodes = await startCluster(2);
  const [old, next] = [handlerOf(nodes[0], 'old'), handlerOf(nodes[1], 'new')];
  const cacheControl = { revalidate: 60, expire: 3600 };
  await old().set('/blog', page('old'), { cacheControl });
  await next().set('/blog', page('new'), { cacheControl });
  await old().set('hash', data, { fetchCache: true, tags: ['rows'] });
  await settled(...nodes);
  const read = (handler) => handler().get('/blog', { kind: 'APP_PAGE' });
  expect([await read(old), await read(next)]).toMatchObject([
    { value: page('old'), cacheControl },
    { value: page('new') },
  ]);
  expect((await next().get('hash', { kind: 'FETCH' })).value).toEqual(data);

  const rendering = next();
  await rendering.get('/slow', { kind: 'APP_PAGE' });
  await later();
  await old().revalidateTag('posts');
  await old().revalidateTag(['rows'], { expire: 31_536_000 });
  await settled(...nodes);
  await rendering.set('/slow', page('outdated'), {});
  expect([await read(old), await read(next), await next().get('/slow', { kind: 'APP_PAGE' })]).toEqual([
    null,
    null,
    null,
  ]);
  const stale = await next().get('hash', { kind: 'FETCH' });
  expect(stale.value).toEqual(data);
  expect((now() - stale.lastModified) / 1000).toBeGreaterThan(0xfffffffe);
  await old().revalidateTag('_N_T_/blog');
  expect(await old().get('hash', { kind: 'FETCH', softTags: ['_N_T_/blog'] })).toBeNull();
});

test('a build asks for no node, and still reuses its own data', async () => {
  vi.stubEnv('NEXT_PHASE', 'phase-production-build');
  const node = vi.fn();
  const handler = new (createCacheHandler({ node }))({});
  await handler.set('hash', data, { fetchCache: true });
  await handler.revalidateTag('posts');
  expect((await handler.get('hash', { kind: 'FETCH' })).value).toEqual(data);
  expect(node).not.toHaveBeenCalled();
  expect(() => createUseCacheHandler({ node: openNode() })).toThrow('() => sharedNode');
  expect(() => createCacheHandler({})).toThrow('has no node');
});
