import { expect, test } from 'vitest';
import { startProcess } from '../../../cluster/started-process.js';
import { eventually, startNode } from '../../../support/nodes.js';

/** A peer whose watcher of `t` takes `context.busyMs` a change, and keeps a mirror by what it is told. */
async function startWatching(a) {
  const b = await startProcess({ peers: [a.address] });
  await b.run((context) => {
    Object.assign(context, { busyMs: 0.5, told: 0, mirror: new Map(), gaps: 0, longestRun: 0, others: 0 });
    let run = 0;
    context.node.table('t').watch(({ key, value, previous }) => {
      if (run++ === 0) setImmediate(() => (run = 0));
      context.longestRun = Math.max(context.longestRun, run);
      context.told++;
      if (context.mirror.get(key) !== previous) context.gaps++;
      if (value === undefined) context.mirror.delete(key);
      else context.mirror.set(key, value);
      for (const until = performance.now() + context.busyMs; performance.now() < until; );
    });
    context.node.table('other').watch(() => context.others++);
  });
  return b;
}

const speedUp = (b) => b.run((context) => void Object.assign(context, { busyMs: 0 }));
const mirrorOf = (b) => b.run(({ mirror, gaps }) => [mirror, gaps]);

test("a slow watcher gives way to timers, links, local writes and other tables' watchers, and misses nothing", async () => {
  const a = await startNode();
  const b = await startWatching(a);
  for (let at = 0; at < 50_000; at++) a.table('t').set(at % 1000, at);
  a.table('t').clear();
  a.table('t').set('last', 1);
  a.table('other').set('k', 1);
  await a.flush({ timeoutMs: 20_000 });
  await eventually(async () => expect(await b.run(({ others }) => others)).toBe(1));
  const [told, longestRun] = await b.run((context) => {
    context.node.table('t').set('own', 1);
    return [context.told, context.longestRun];
  });
  expect(told).toBeLessThan(50_000);
  expect(longestRun).toBeLessThan(100);

  await speedUp(b);
  await eventually(async () => expect(await b.run((context) => context.told)).toBe(51_002));
  expect(await mirrorOf(b)).toEqual([new Map(Object.entries({ last: 1, own: 1 })), 0]);
});

test('one that falls far behind holds bounded memory, and still ends with the rows of the table', async () => {
  const a = await startNode();
  const b = await startWatching(a);
  const before = await b.run((context) => Object.assign(context, { busyMs: 20 }).memory());
  for (let round = 0; round < 200; round++) {
    for (let key = 0; key < 100; key++) a.table('t').set(key, `${round}`.padEnd(10_000));
    for (let key = 0; key < 100; key++) a.table('t').set(`${round} ${key}`, 1).delete(`${round} ${key}`);
    if (round % 50 === 25) a.table('t').clear();
    await a.flush({ timeoutMs: 20_000 });
  }
  expect((await b.run(({ memory }) => memory())) - before).toBeLessThan(60_000_000);
  await speedUp(b);
  await eventually(async () => expect(await mirrorOf(b)).toEqual([new Map(a.table('t')), 0]));
});
